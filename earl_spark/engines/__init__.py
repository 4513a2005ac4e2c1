"""The local and Spark engines. They move blocks of rows and sum over them, and hold no statistics."""
