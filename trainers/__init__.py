"""Training under Lightning: by natural gradients, or by autograd for any Pyro model and guide."""

import lazy_loader

# The names are listed in __init__.pyi. Each loads on first use, since importing Lightning takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
