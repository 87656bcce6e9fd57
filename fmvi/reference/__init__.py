"""CAVI and Gibbs in NumPy and SciPy. They share the design and `Fit` with SVI, and none of its arithmetic."""

from fmvi.reference.components import Components
from fmvi.reference.normal import NormalComponents
from fmvi.reference.zimp import ZimpComponents

COMPONENTS: dict[str, type[Components]] = {"normal": NormalComponents, "zimp": ZimpComponents}
