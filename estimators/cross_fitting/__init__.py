"""Cross-fitted scores from classifiers, which the working models take as their covariate."""
