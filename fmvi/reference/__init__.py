"""CAVI and Gibbs in NumPy and SciPy. They share the design and `Fit` with SVI, and none of its arithmetic."""

from fmvi.model.families import Family, NormalFamily, PoissonFamily, ZimpFamily
from fmvi.reference.components import Components
from fmvi.reference.gates import Gate, ProbitGate, SoftmaxGate
from fmvi.reference.normal import NormalComponents
from fmvi.reference.poisson import PoissonComponents

COMPONENTS: dict[type[Family], type[Components]] = {
    NormalFamily: NormalComponents,
    ZimpFamily: PoissonComponents,
    PoissonFamily: PoissonComponents,
}
GATES: dict[str, Gate] = {"logit": SoftmaxGate(), "probit": ProbitGate()}
