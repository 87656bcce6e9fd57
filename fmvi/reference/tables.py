"""The families and links that the reference engines cover."""

from fmvi.model.definition import Definition
from fmvi.model.families import FAMILIES, Family, NormalFamily, PoissonFamily, ZimpFamily
from fmvi.model.families.normal import NormalRegression
from fmvi.reference.components import Components
from fmvi.reference.gates import Gate, ProbitGate, SoftmaxGate
from fmvi.reference.normal import NormalComponents
from fmvi.reference.poisson import PoissonComponents
from fmvi.reference.regression import RegressionComponents

COMPONENTS: dict[type[Family], type[Components]] = {
    NormalFamily: NormalComponents,
    NormalRegression: RegressionComponents,
    ZimpFamily: PoissonComponents,
    PoissonFamily: PoissonComponents,
}
GATES: dict[str, Gate] = {"logit": SoftmaxGate(), "probit": ProbitGate()}


def uncovered_part(definition: Definition) -> str | None:
    """Return the part of a model that the reference engines lack, if there is one."""
    if FAMILIES[definition.family] not in COMPONENTS:
        return f"the {definition.family} family"
    if definition.link not in GATES:
        return f"the {definition.link} link"
    if definition.recording.options:
        return "limits or a resolution"
    return None if definition.family_class in COMPONENTS else f"regressions in the {definition.family} family"
