"""The commands besides `train` and `weights`, which are the pipeline itself."""
