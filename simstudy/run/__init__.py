"""Computing replicates: one, many in parallel, a pilot, or a replay."""
