"""Figures, pages and tables: the look and the escaping that study and cohort reports share."""
