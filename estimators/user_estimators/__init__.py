"""Call a user-defined estimator, and read what it returns."""
