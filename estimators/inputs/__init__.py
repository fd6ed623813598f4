"""From a user's arguments and table to a checked request and a cohort."""
