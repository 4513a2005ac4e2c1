"""The Spark engine. It moves data, holds no statistics, and uses only what Spark Connect offers."""
