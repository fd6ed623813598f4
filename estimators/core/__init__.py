"""What the simulation and `estimate` share: cohorts, formulas, the registry and the bootstrap."""
