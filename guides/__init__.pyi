from .joint_gaussian import JointGaussianGuide as JointGaussianGuide
from .mean_field import BlockGuide as BlockGuide
from .mean_field import MeanFieldGuide as MeanFieldGuide
