"""Subjects' responses, scalars and curves. Nothing here knows a model."""
