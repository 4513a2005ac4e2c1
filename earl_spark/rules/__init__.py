"""What a fitted rule is: its forms, its eligibility, its scores on both engines, its JSON and its SQL."""
