"""The public name of the class that a family of your own extends."""

from fmvi.model.families.base import Family

GeneralFamily = Family
