"""The checks behind an analysis's warnings, and their wording."""
