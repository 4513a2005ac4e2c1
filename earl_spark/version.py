"""The release's number. It is a module of its own so that any layer can import it."""

__version__ = "0.1.0"
