"""Write the reference of the public names as HTML, from their docstrings."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

from pdoc import doc, render

PUBLIC = (
    "fmvi",
    "fmvi.report",
    "fmvi.extend",
    "fmvi.guides",
    "fmvi.trainers",
    "fmvi.sklearn",
    "fmvi.examples",
    "fmvi.simulate",
)


def public_part(name: str) -> doc.Module:
    """Return a module's documentation. Its lazy names are loaded, and its submodules are left out."""
    module, flat = importlib.import_module(name), ModuleType(name)
    own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == name and key[0] != "_"]
    members = {key: getattr(module, key) for key in getattr(module, "__all__", own)}
    members = {key: value for key, value in members.items() if not isinstance(value, ModuleType)}
    vars(flat).update(members, __doc__=module.__doc__, __all__=[*members])
    return doc.Module(flat)


def write_reference(folder: Path) -> None:
    """Write a page for each public module. The main one is `fmvi.html`."""
    render.configure(docformat="google", show_source=False, search=False)
    modules = {name: public_part(name) for name in PUBLIC}
    for name, module in modules.items():
        path = folder / f"{name.replace('.', '/')}.html"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(render.html_module(module, modules), encoding="utf-8")
    print(f"Open {folder / 'fmvi.html'}")


if __name__ == "__main__":
    write_reference(Path(sys.argv[1]))
