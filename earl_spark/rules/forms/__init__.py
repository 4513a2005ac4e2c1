"""The forms that a rule's score can take. `base.py` says what a new one needs."""
