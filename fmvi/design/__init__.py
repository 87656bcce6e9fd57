"""Bases, terms and scaling: from `Data` to design rows. Nothing here knows inference."""
