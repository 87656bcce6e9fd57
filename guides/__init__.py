"""Variational families, as Pyro modules."""

from fmvi.guides.mean_field import MeanFieldGuide

__all__ = ["MeanFieldGuide"]
