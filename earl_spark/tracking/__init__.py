"""MLflow runs and the MLflow model."""
