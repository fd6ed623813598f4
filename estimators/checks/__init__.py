"""What an analysis found, the warnings that it gives, and its diagnostics."""
