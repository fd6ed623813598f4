"""Which stored results a report shows."""
