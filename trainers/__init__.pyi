from .autograd import Trained as Trained
from .autograd import train as train
from .mixture_module import MixtureModule as MixtureModule
from .natural_gradient import NaturalGradient as NaturalGradient
