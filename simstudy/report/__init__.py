"""Tables, figures and a page for any folder of runs."""
