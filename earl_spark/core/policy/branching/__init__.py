"""Rules made of questions about one covariate at a time: a single tree, and a sum of many small ones."""
