"""The version of fmvi."""

__version__ = "0.1.0"
