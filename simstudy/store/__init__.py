"""A run's folder. docs/storage.md describes the format."""
