"""Simulated cohorts whose best rule is known."""
