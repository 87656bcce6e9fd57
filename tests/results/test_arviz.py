"""`to_arviz`, in the hands of ArviZ."""

import os
import subprocess
import sys
from argparse import Namespace

import numpy as np
import pytest
import xarray
from helpers import FAMILIES, sample
from matplotlib.figure import Figure
from scipy import special

import fmvi
from fmvi._utils.imports import import_arviz

az = import_arviz()
IS_FIRST = az.__version__.startswith("0.")


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("method", ["cavi", "gibbs"])
@pytest.mark.parametrize("family", FAMILIES)
def test_summary_loo_and_ppc_work_and_match_the_fit(family, method):
    data, _ = sample(150, family)
    fit = fmvi.Mixture(family).fit(
        data, method, **{"chains": 16, "warmup": 40, "draws": 100} if method == "gibbs" else {}
    )
    idata, summary = fit.to_arviz(), fit.summary()

    theirs = az.summary(idata, var_names=["~w_x"], round_to="none").loc[summary.index]
    assert ((theirs["mean"] - summary["mean"]).abs() < 0.15 * summary["sd"]).all()
    np.testing.assert_allclose(theirs["sd"], summary["sd"], rtol=0.1)
    assert idata.posterior["w_x"].dims == ("chain", "draw", "cls", "t_x")

    pointwise = idata.log_likelihood["y"].to_numpy().reshape(-1, len(data))
    in_sample = special.logsumexp(pointwise, axis=0, b=1 / len(pointwise))
    np.testing.assert_allclose(in_sample, fit.log_likelihood(data), atol=0.1)
    assert in_sample.sum() - 20 < getattr(az.loo(idata), "elpd_loo" if IS_FIRST else "elpd") < in_sample.sum() - 3

    replicates = idata.posterior_predictive["y"].to_numpy()
    np.testing.assert_allclose([replicates.mean(), replicates.std()], [data.y.mean(), data.y.std()], rtol=0.06)
    if IS_FIRST:
        az.plot_ppc(idata, num_pp_samples=10, ax=(axes := Figure().add_subplot()))
    else:
        axes = az.plot_ppc_dist(idata, num_samples=12, backend="matplotlib").viz["figure"].item().axes[0]
    assert len(axes.lines) > 10


def test_a_loaded_fit_exports_its_draws_and_scores_the_data_it_is_given(data, fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    assert [group in loaded.to_arviz() for group in ("posterior", "log_likelihood")] == [True, False]
    np.testing.assert_allclose(loaded.to_arviz(data).log_likelihood["y"], fit.to_arviz().log_likelihood["y"])


def test_an_export_too_large_for_memory_is_refused(fit, monkeypatch):
    monkeypatch.setattr("fmvi.results.arviz.MAX_POINTWISE_VALUES", 10_000)
    with pytest.raises(fmvi.InputError, match="would not fit in memory"):
        fit.to_arviz()
    assert fit.to_arviz(draws=40).log_likelihood["y"].shape == (4, 10, 200)


def test_gibbs_and_the_export_work_where_arviz_cannot_write_its_cache(tmp_path):
    (tmp_path / "file").touch()
    program = "import fmvi, sys; fit = fmvi.Mixture('zimp').fit(fmvi.examples.cows(), 'gibbs', warmup=0, draws=8)"
    program += "; assert 'arviz' not in sys.modules; print(fit.to_arviz().posterior.sizes['draw'])"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file/cache")}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment).strip() == b"8"


def test_names_with_a_slash_make_a_data_tree(data, monkeypatch):
    def from_dict(groups, dims, coords):
        """Do what ArviZ 1 does, which needs Python 3.12."""
        sampled = {"posterior", "log_likelihood", "posterior_predictive"}
        datasets = {}
        for group, variables in groups.items():
            axes = {name: ["chain", "draw"] * (group in sampled) + dims.get(name, []) for name in variables}
            own = {axis: coords[axis] for names in axes.values() for axis in names if axis in coords}
            datasets[group] = xarray.Dataset({name: (axes[name], variables[name]) for name in variables}, own)
        return xarray.DataTree.from_dict(datasets)

    if IS_FIRST:
        monkeypatch.setattr("fmvi.results.arviz.import_arviz", lambda: Namespace(__version__="1", from_dict=from_dict))
    scalars = {"mg/dl": data.scalars["age"], "mg_dl": np.arange(200.0) % 7}
    fit = fmvi.Mixture().fit(fmvi.Data(data.y, scalars, {"km/h": data.curves["x"]}))
    posterior, summary = fit.to_arviz().posterior, fit.summary()
    assert posterior["w_km_h"].dims[-1] == "t_km_h"
    for ours, theirs in {"mg/dl[1]": "mg__dl", "mg_dl[1]": "mg_dl"}.items():
        assert posterior[theirs].mean() == pytest.approx(summary.at[ours, "mean"], abs=0.2 * summary.at[ours, "sd"])
