"""Libraries that are imported on first use, because most fits and all predictions can do without them."""

import os
import tempfile
import warnings
from importlib import import_module
from typing import Any


def import_arviz() -> Any:
    """Import ArviZ, without its notice of a coming release. It dates that in a cache folder, which may be read-only."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing")
        try:
            return import_module("arviz")
        except OSError:
            from unittest.mock import patch

            with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
                return import_module("arviz")


def pyro_distributions() -> Any:
    """Import `pyro.distributions`."""
    import pyro.distributions

    return pyro.distributions
