"""Several decisions for each patient. The table is read once, and each stage sees the rows that face it as a cohort.

From the last stage back, each row's outcome is replaced by its held-out AIPW score under that stage's rule.
"""
