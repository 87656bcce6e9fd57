"""The code in the README and the docs runs."""

import re
import shlex
from contextlib import ExitStack
from unittest.mock import patch

import pyro
import pytest
import torch
from click.testing import CliRunner
from helpers import ROOT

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
        ("docs/groups.md", "."),
        ("docs/engines.md", "runs"),
        ("docs/training.md", "checkpoints/last.ckpt"),
        ("docs/contributing.md", "extended.fmvi"),
        ("docs/scaling.md", "so_far.fmvi"),
        ("docs/tutorials.md", "risks.csv"),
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
                exec(block, names)
            for line in re.findall(r"^fmvi (.*)", block.replace("\\\n", ""), re.M):
                result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
                assert result.exit_code == 0, result.output
    assert names["fit"].converged
    assert (tmp_path / left_behind).exists()
