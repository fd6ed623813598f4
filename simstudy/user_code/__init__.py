"""A user's own Python: which modules are theirs, loading them, and telling when they change."""
