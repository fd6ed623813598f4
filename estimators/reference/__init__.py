"""The readable back end: statsmodels, lifelines and plain numpy, one resample at a time."""
