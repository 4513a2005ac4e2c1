"""What a run finds, as frozen types. `record.py` turns them into the summary dict, and `sharing.py` decides what
may leave the lake."""
