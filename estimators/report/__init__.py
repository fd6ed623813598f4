"""An analysis in words, figures and files."""
