"""The variational families: their factors, and the Pyro modules that hold their parameters."""

import lazy_loader

# The names are listed in __init__.pyi. Each loads on first use, since prediction needs the factors but not Pyro.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
