"""Fill the cache of compiled kernels: `python -m fmvi.compiling`. The first fit starts this in the background."""

import os
import shutil
import sys
from contextlib import suppress

import numpy as np
from filelock import FileLock

from fmvi.kernels import averages, cache, inputs, products


def fill_cache() -> None:
    """Compile each kernel for every type that it is called with, unless another process does or has done so."""
    if (folder := cache.folder()) is None:
        sys.exit("No folder for the kernels can be written. Name one in NUMBA_CACHE_DIR.")
    with FileLock(folder / cache.LOCK):
        if not (folder / cache.FILLED).exists():
            cache.wait_from_now_on()
            call_every_kernel()
            (folder / cache.FILLED).touch()
            for outdated in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
    cache.look_again()


def call_every_kernel() -> None:
    """Make a few tiny fits."""
    import torch

    from fmvi.data.curves import Curves
    from fmvi.data.data import Data
    from fmvi.inference.objective.elbo import Elbo
    from fmvi.inference.options import Options
    from fmvi.mixture import Mixture, fit_mixture

    rng = np.random.default_rng(0)
    y, curves = rng.normal(size=40) + 5 * (np.arange(40) < 20), rng.normal(size=(40, 8))
    data, options = Data(y, curves={"x": Curves(curves)}), Options(restarts=1).unwatched()
    training = fit_mixture(Mixture(), "cavi", options, data).estimate.training
    assert training is not None
    _, _, specification, rows = training.problem
    Elbo.at(specification, training.q, rows, torch.float32)
    for x in (curves, curves.astype(np.float32)):
        products.block_variances(x, 0, np.ones((1, 2, 4, 4), x.dtype))
        products.block_grams(x, 0, 2, 4, y[None].astype(x.dtype))
        products.grams_of(x, y[None])
        products.gram_times(x, y[None], np.ones((1, 8)))
        inputs.write_rows(curves.T.copy(), np.zeros(8), y, x.copy())
        inputs.rescale(x.copy(), x[0], x[0])
        inputs.block_reaches(np.frombuffer(x.tobytes(), x.dtype), 4, 0.0, 0.0, 1.0)
    averages.log_mean_softmax(curves[:, :1].copy(), np.ones((40, 1, 1)), np.ones((1, 2)), np.ones(2))
    fit_mixture(Mixture(regress=["x"]), "cavi", options, data)
    fit_mixture(Mixture(), "gibbs", Options(restarts=1, warmup=0, draws=8), data)
    fit_mixture(Mixture(regress=["t"]), "cavi", options, Data(y, {"t": curves[:, 0]}, subjects=np.arange(40) // 2))


if __name__ == "__main__":
    with suppress(AttributeError, OSError):
        os.nice(10)
    fill_cache()
