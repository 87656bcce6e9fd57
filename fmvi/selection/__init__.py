"""Comparing models by how well they predict held-out subjects."""
