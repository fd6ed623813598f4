"""From estimates and their errors to intervals, p-values and bands."""
