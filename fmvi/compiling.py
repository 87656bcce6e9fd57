"""Compile the Gibbs sampler ahead of its first use: `python -m fmvi.compiling`."""

import warnings

import numpy as np

from fmvi._utils.errors import FitWarning
from fmvi.data.data import Data
from fmvi.mixture import Mixture


def compile_gibbs() -> None:
    """Take a few sweeps of a mixture of regressions, which calls every compiled function."""
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    data = Data(x + noise + 5 * (np.arange(40) < 20), {"x": x})
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        Mixture(regress=["x"]).fit(data, "gibbs", restarts=1, warmup=0, draws=8)


if __name__ == "__main__":
    compile_gibbs()
