"""Raising the ELBO: starts, restarts, accelerated steps, and the order of the classes."""
