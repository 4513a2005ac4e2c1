"""Whether a run's result can be believed, and the verdict that follows. Messages leave the lake: no small counts."""
