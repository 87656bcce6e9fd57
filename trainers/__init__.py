"""Lightning training of the ELBO: by natural gradients, or by autograd for any Pyro model and guide."""

from fmvi.trainers.autograd import Trained, train

__all__ = ["Trained", "train"]
