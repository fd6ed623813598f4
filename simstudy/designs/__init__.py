"""Data-generating processes, and their true risks."""
