"""The command, the scripts, the README's example and the wheel."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from click.testing import CliRunner

import fmvi
from fmvi.cli import main

ROOT = Path(__file__).parent.parent


def test_demo_reports_and_leaves_its_files(tmp_path):
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path)], catch_exceptions=False)
    assert float(re.search(r"with covariates +(\S+)", result.stdout)[1]) >= -4.9345
    assert float(re.search(r"gain +(\S+)", result.stdout)[1]) > 0.02
    assert re.search(r"humid +[.+-]{23}\+ ", result.stdout)
    assert fmvi.load(tmp_path / "fit.fmvi").converged
    assert (tmp_path / "weight_functions.png").read_bytes().startswith(b"\x89PNG")
    assert list(tmp_path.glob("logs/*/events.out.tfevents.*"))


def test_an_unusable_folder_exits_with_2(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path / "file" / "run")], catch_exceptions=False)
    assert result.exit_code == 2
    assert "Not a directory" in result.stderr


def test_help_does_not_import_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fmvi", "--help"], capture_output=True, text=True
    )
    assert "demo" in result.stdout
    assert "torch" not in result.stderr


def test_training_script_follows_its_flags(tmp_path):
    flags = ["--family", "zimp", "--prior", "normal", "--batch-size", "100", "--simulate", "500", "--device", "cpu"]
    subprocess.run([sys.executable, ROOT / "scripts/train.py", *flags, "--log-dir", tmp_path], check=True)
    fit = fmvi.load(tmp_path / "fit.fmvi")
    assert (fit.settings["family"], fit.settings["prior"]["name"]) == ("zimp", "normal")
    assert fit.history["batch_size"].iloc[0] == 100


def test_wheel_holds_every_module_under_one_name(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info"))
    build = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=source, check=True, capture_output=True)
    packed = {name for name in zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist() if ".dist-info" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "fmvi").rglob("*.py")}
    modules |= {
        f"fmvi/{folder}/{path.name}" for folder in ("guides", "trainers") for path in (ROOT / folder).glob("*.py")
    }
    assert packed == modules | {"fmvi/py.typed"}
