"""Paths, and the file formats that tables and settings are read from."""
