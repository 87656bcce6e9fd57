"""Libraries that are imported on first use, because most fits and all predictions can do without them."""

import warnings
from typing import Any


def import_arviz() -> Any:
    """Import ArviZ, without its notice of a coming release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing")
        import arviz
    return arviz


def pyro_distributions() -> Any:
    """Import `pyro.distributions`."""
    import pyro.distributions

    return pyro.distributions
