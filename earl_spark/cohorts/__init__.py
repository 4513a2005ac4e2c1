"""Builds a cohort, one row a patient, from long tables of claims. `build.py` has the steps in order."""
