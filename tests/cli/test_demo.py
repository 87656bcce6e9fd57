"""The demo, and the help."""

import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

import fmvi
from fmvi.cli import main


def test_demo_reports_and_leaves_its_files(tmp_path):
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path)], catch_exceptions=False)
    assert float(re.search(r"with covariates +(\S+)", result.stdout)[1]) >= -4.66
    assert float(re.search(r"gain +(\S+)", result.stdout)[1]) > 0.02
    assert re.search(r"humid +active .*visib +unclear", result.stdout, re.DOTALL)
    assert re.search(r"humid +\+\S+ \(\+", result.stdout)
    assert fmvi.load(tmp_path / "fit.fmvi").settings["n_groups"] == 294
    assert fmvi.load(tmp_path / "fit.fmvi").converged
    assert (tmp_path / "weight_functions.png").read_bytes().startswith(b"\x89PNG")
    assert list(tmp_path.glob("logs/*/events.out.tfevents.*"))


def test_an_unusable_folder_exits_with_2(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path / "file" / "run")], catch_exceptions=False)
    assert result.exit_code == 2
    assert "Not a directory" in result.stderr


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_imports_nothing_slow(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fmvi", *command, "--help"], capture_output=True, text=True
    )
    assert ("--long-curve" if command else "demo") in result.stdout
    assert not re.search("torch|numpy|pandas", result.stderr)
