"""From inference that the user has run, to an `Estimate`."""
