"""From AIPW scores to a rule's coefficients: costs, tuning, kernels, selection and direct search."""
