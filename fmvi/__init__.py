"""Find hidden groups in a scalar outcome, and the scalars and curves that predict them."""

import os

import lazy_loader

# In a checkout, `guides` and `trainers` lie beside this folder. In a wheel they lie inside it.
if not os.path.isdir(os.path.join(__path__[0], "guides")):
    __path__.append(os.path.dirname(__path__[0]))

# The names are listed in __init__.pyi. Each loads on first use, so that `fmvi --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    name
    for name in __all__
    if name not in ("__version__", "examples", "extend", "guides", "report", "simulate", "trainers")
]
