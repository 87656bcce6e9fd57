"""fmvi runs wherever Python does."""

import os
import subprocess
import sys

import pytest

OPTIMISED = """
import warnings, numpy as np, fmvi
warnings.simplefilter("ignore", fmvi.FitWarning)
rng = np.random.default_rng(0)
ill = np.arange(60).repeat(3) % 2
t = np.tile(np.arange(3.0), 60)
plain = fmvi.Mixture().fit(fmvi.Data(rng.normal(6 * ill)))
outcomes = {"a": rng.normal(6 * ill + t), "b": rng.normal(ill)}
data = fmvi.Data(outcomes, {"t": t}, subjects=np.arange(180) // 3)
courses = fmvi.Mixture(regress=["t"]).fit(data)
fmvi.report.write_report(fmvi.report.Analysis(courses, data, folds=0), "report.html")
print(*plain.class_shares.round(1), *courses.class_shares.round(1))
"""

FORKED = """
import multiprocessing, torch, fmvi
data = fmvi.simulate.many_curves(20_000, 2, 1).data
fit = fmvi.Mixture().fit(data[:500])
def work(_):
    return float(fit.predict_proba(data).sum() + fit.probability_interval(data[:500])[0].sum())
torch.set_num_threads(2)
expected = work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.map_async(work, [0]).get(60)[0] - expected) < 1e-6, torch.get_num_threads())
"""


def output_of(program, *flags, folder):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONDONTWRITEBYTECODE": ""}  # -O has bytecode of its own
    return subprocess.check_output([sys.executable, *flags, "-c", program], cwd=folder, env=environment, text=True)


def test_fits_and_reports_need_no_assertions(tmp_path):
    assert output_of(OPTIMISED, "-O", folder=tmp_path).split() == ["0.5"] * 4
    assert "Each class" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_predicts_after_its_parent_has(tmp_path):
    assert output_of(FORKED, folder=tmp_path).split() == ["True", "2"]
