"""A cohort as the estimators see it: counting processes, design matrices and time grids."""
