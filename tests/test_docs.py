"""The code in the README and the docs runs."""

import re
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pyro
import pytest
import torch

from fmvi.design.bases import BASES
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    ("page", "left_behind"),
    [
        ("README.md", "meats.fmvi"),
        ("docs/api.md", "weights.png"),
        ("docs/engines.md", "runs"),
        ("docs/contributing.md", "extended.fmvi"),
    ],
)
def test_examples_run(page, left_behind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with torch.random.fork_rng(), pyro.get_param_store().scope(), ExitStack() as restore:
        for table in (BASES, FAMILIES, LINKS, PRIORS):
            restore.enter_context(patch.dict(table))
        for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), flags=re.DOTALL):
            exec(block, names)
    assert names["fit"].converged
    assert (tmp_path / left_behind).exists()
