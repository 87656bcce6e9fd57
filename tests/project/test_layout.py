"""A folder uses only the public names of another. `scripts/lint` checks the direction of the imports."""

import ast
from collections import defaultdict

from helpers import ROOT

# Named tuples' methods, and what torch's modules and tensors keep.
LIBRARIES = {"_replace", "_asdict", "_fields", "_parameters", "_buffers", "_version"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in LIBRARIES


def trespasses(sources):
    """Return the private attributes and imports that a folder uses, but does not define."""
    defined, used = defaultdict(set), set()
    for folder, text in sources:
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[folder].add(node.name)
            elif isinstance(node, ast.ImportFrom):
                used |= {(folder, alias.name) for alias in node.names}
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                defined[folder].add(node.attr) if is_own else used.add((folder, node.attr))
    return {(folder, name) for folder, name in used if is_private(name) and name not in defined[folder]}


def test_no_folder_uses_anothers_private_names():
    paths = [path for top in ("fmvi", "guides", "trainers") for path in (ROOT / top).rglob("*.py")]
    assert len(paths) > 100
    assert not trespasses((path.relative_to(ROOT).parent.parts[:2], path.read_text(encoding="utf-8")) for path in paths)


def test_a_trespass_would_be_found():
    sources = [("a", "class A:\n    def _f(self): other._f()"), ("b", "from a import _g\nthing._f()")]
    assert trespasses(sources) == {("b", "_f"), ("b", "_g")}
