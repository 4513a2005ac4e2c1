"""Any scikit-learn-compatible estimator as a learner. scikit-learn is slow to import, and is imported on use."""
