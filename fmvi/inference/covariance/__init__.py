"""Honest covariances about an optimum: linear response, and the sandwich for dependent subjects."""
