"""The settings, and what is said when they are wrong."""
