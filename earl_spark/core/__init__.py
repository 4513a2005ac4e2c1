"""The statistics: arrays in, arrays out. Nothing here knows of Spark, MLflow or files."""
