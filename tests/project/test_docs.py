"""The code in the README and the docs runs."""

import doctest
import importlib
import re
import runpy
import shlex
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pyro
import pytest
import torch
from click.testing import CliRunner
from helpers import ROOT

import fmvi
from fmvi.cli import main
from fmvi.design.bases import BASES
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS


@pytest.mark.parametrize(
    ("page", "left_behind"),
    [
        ("README.md", "run/report.html"),
        ("docs/api.md", "weights.png"),
        ("docs/checking.md", "."),
        ("docs/verdicts.md", "."),
        ("docs/curves.md", "."),
        ("docs/groups.md", "."),
        ("docs/records.md", "run/report.html"),
        ("docs/engines.md", "runs"),
        ("docs/training.md", "checkpoints/last.ckpt"),
        ("docs/recipes.md", "spectra/report.html"),
        ("docs/extending.md", "network.fmvi"),
        ("docs/scaling.md", "so_far.fmvi"),
        ("docs/tutorial.md", "risks.csv"),
    ],
)
@pytest.mark.usefixtures("short_autograd")
@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_examples_run(page, left_behind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with torch.random.fork_rng(), pyro.get_param_store().scope(), ExitStack() as restore:
        for table in (BASES, FAMILIES, LINKS, PRIORS):
            restore.enter_context(patch.dict(table))
        for language, block in re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S):
            if language == "python":
                assert "extending" not in page or block.count("\n") <= 30
                exec(block, names)
            for line in re.findall(r"^fmvi (.*)", block.replace("\\\n", ""), re.M):
                result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
                assert result.exit_code == 0, result.output
    assert names["fit"].converged
    assert (tmp_path / left_behind).exists()


WITH_EXAMPLES = sorted(path for path in (ROOT / "fmvi").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_in_docstrings_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"fmvi": fmvi, "np": np})
    assert attempted
    assert not failed


def test_the_reference_shows_the_public_names_and_their_examples(tmp_path):
    runpy.run_path(str(ROOT / "scripts/reference.py"))["write_reference"](tmp_path)
    page = (tmp_path / "fmvi.html").read_text(encoding="utf-8")
    assert all(f'id="{name}"' in page for name in [*fmvi.__all__, "Fit.weight_function", "Mixture.fit"])
    assert "short and long eruptions" in page


def test_every_link_leads_to_a_page_and_a_heading():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"]\(([\w./]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], page.name
