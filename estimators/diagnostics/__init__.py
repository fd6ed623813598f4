"""Tables for judging an analysis: balance, weights, coefficients, learners and Table 1."""
