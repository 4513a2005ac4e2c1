"""Tells how far long work has come: as a bar in a terminal or a notebook, and as plain lines in a log."""
