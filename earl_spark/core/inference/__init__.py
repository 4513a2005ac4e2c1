"""What the data say of a rule: AIPW scores, values and their intervals, diagnostics and p-values."""
