"""User-defined Python and R code: identifying it, loading it, and detecting changes to it."""
