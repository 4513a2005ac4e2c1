"""Reading, checking and encoding a cohort, a block of Arrow rows at a time."""
