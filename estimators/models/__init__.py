"""The working models: what both back ends implement, and the rules of fitting that they share."""
