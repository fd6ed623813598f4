"""Specifications of estimators, options, formulas, working models, populations and estimands."""
