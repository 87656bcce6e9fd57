"""The wheel, and installing from a checkout."""

import subprocess
import sys
import zipfile
from pathlib import Path

import lazy_loader
import pytest
from helpers import ROOT


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The source as git leaves it on Windows, with CRLF line ends. It could make no symbolic link."""
    target = tmp_path_factory.mktemp("checkout")
    for name in ("fmvi", "guides", "trainers", "pyproject.toml", "README.md", "LICENSE"):
        for path in [ROOT / name, *(ROOT / name).rglob("*")]:
            assert not path.is_symlink()
            if path.is_file() and "__pycache__" not in path.parts:
                copy = target / path.relative_to(ROOT)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    return target


def build(checkout, kind, folder):
    program = f"import sys, setuptools.build_meta as backend; backend.build_{kind}(sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, folder], cwd=checkout, check=True, capture_output=True)
    wheel = zipfile.ZipFile(next(folder.glob("*.whl")))
    wheel.extractall(folder / "site")
    return wheel


def test_the_wheel_holds_every_file_under_one_name_and_its_command_works(checkout, tmp_path):
    files = {path.relative_to(checkout).as_posix() for path in (checkout / "fmvi").rglob("*.*")}
    files |= {f"fmvi/{top}/{path.name}" for top in ("guides", "trainers") for path in (checkout / top).iterdir()}
    assert {name for name in build(checkout, "wheel", tmp_path).namelist() if ".dist-info" not in name} == files

    # `python -m` looks in the working folder first. A user's own trainers.py there must not shadow ours.
    (tmp_path / "site/trainers.py").write_text("raise ImportError")
    (tmp_path / "site/a.csv").write_text("y\n" + "\n".join(f"{k % 7 + 30 * (k % 2)}" for k in range(60)))
    command = [sys.executable, "-m", "fmvi", "fit", "a.csv", "--y", "y", "--folds", "0", "--method", "svi"]
    subprocess.run(command, cwd=tmp_path / "site", check=True, capture_output=True)
    assert "Class 1 holds 50%" in (tmp_path / "site/run/report.html").read_text(encoding="utf-8")


def test_an_editable_install_finds_the_folders_beside_the_package(checkout, tmp_path):
    build(checkout, "editable", tmp_path)
    libraries = Path(lazy_loader.__file__).parent.parent
    program = "import site, sys; site.addsitedir('site'); sys.path.append(sys.argv[1]); import fmvi"
    program += "; print(fmvi.guides.__file__, fmvi.trainers.__file__, sep='\\n')"
    found = subprocess.check_output([sys.executable, "-BS", "-c", program, libraries], cwd=tmp_path, text=True)
    assert [*map(Path, found.splitlines())] == [checkout / top / "__init__.py" for top in ("guides", "trainers")]
