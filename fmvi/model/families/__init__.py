"""Families: the distribution of the response within each class."""

from fmvi.model.families.base import Family
from fmvi.model.families.normal import NormalFamily
from fmvi.model.families.zimp import ZimpFamily

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (NormalFamily, ZimpFamily)}
