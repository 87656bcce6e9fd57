"""Families, links, priors and the Pyro model. Nothing here knows an engine."""
