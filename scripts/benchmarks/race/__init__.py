"""Time fmvi and its peers to the same quality, on the same design, from the same start."""
