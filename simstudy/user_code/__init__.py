"""A user's own Python and R: which modules are theirs, loading them, and telling when they change."""
