"""Run methods on a cohort and on its resamples. The simulation and `estimate` share this."""
