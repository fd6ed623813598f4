"""Published studies, and our results beside theirs."""
