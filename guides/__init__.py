"""Variational families, as Pyro modules."""

from fmvi.guides.joint_gaussian import JointGaussianGuide
from fmvi.guides.mean_field import MeanFieldGuide

__all__ = ["JointGaussianGuide", "MeanFieldGuide"]
