"""The analysis of one cohort: checks, estimates, intervals, diagnostics and the report."""
