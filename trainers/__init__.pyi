from .batches import SubjectLoader as SubjectLoader
from .mixture_module import MixtureModule as MixtureModule
from .natural_gradient import NaturalGradient as NaturalGradient
from .programs import Trained as Trained
from .programs import train as train
