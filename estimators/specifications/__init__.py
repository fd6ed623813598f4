"""What is asked for: estimators, their options, formulas, working models, populations and estimands."""
