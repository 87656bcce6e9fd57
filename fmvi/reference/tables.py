"""The families and links that the reference engines cover."""

from fmvi.kernels.densities import NORMAL, POISSON
from fmvi.model.definition import Definition
from fmvi.model.families import FAMILIES, Family, NormalFamily, PoissonFamily, ZimpFamily
from fmvi.model.families.normal import NormalRegression
from fmvi.model.outcomes.joint import Joint
from fmvi.reference.components import Components
from fmvi.reference.records import RecordComponents, part_class
from fmvi.reference.regression import RegressionComponents

# What draws a family's components: the sampler's kernel for this kind of density, or else this class.
COMPONENTS: dict[type[Family], int | type[Components]] = {
    NormalFamily: NORMAL,
    NormalRegression: RegressionComponents,
    ZimpFamily: POISSON,
    PoissonFamily: POISSON,
    Joint: RecordComponents,
}
GATES = ("logit", "probit")


def uncovered_part(definition: Definition) -> str | None:
    """Return the part of a model that the reference engines lack, if there is one."""
    if definition.needs_records:  # its outcomes are known only with the data
        return None if definition.link in GATES else f"the {definition.link} link"
    if FAMILIES[str(definition.family)] not in COMPONENTS:
        return f"the {definition.family} family"
    if definition.link not in GATES:
        return f"the {definition.link} link"
    if definition.recording.options:
        return "limits, a resolution or truncation"
    return None if definition.family_class in COMPONENTS else f"regressions in the {definition.family} family"


def uncovered_outcome(family: Family) -> str | None:
    """Return an outcome of a record that they lack, if there is one."""
    for own in family.outcomes if isinstance(family, Joint) else ():
        if part_class(own) is None:
            return f"the {own.family} outcome {own.name!r}" + (
                " with its options" if own.family in ("normal", "poisson", "zimp") else ""
            )
    return None
