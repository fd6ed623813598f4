"""`estimate`: the steps of one cohort's analysis, and its result."""
