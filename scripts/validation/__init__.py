"""What the validation scripts share: cohorts with known risks, random settings, and scoring."""
