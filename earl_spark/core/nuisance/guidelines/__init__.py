"""Guidelines that steer treatment: sharp cuts on a score of the covariates.

A cut on a risk score is one, and so is "all of", "any of" or "three of" some conditions. An additive model gets such a
score's direction and misses the cut, in the propensity and the outcome model alike, so double robustness does not
help. Trees need far more rows than the score has parameters. So the score is fitted first, and both models get it.
"""
