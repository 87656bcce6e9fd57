"""Families: the distribution of the response within each class."""

from fmvi.model.families.base import Family
from fmvi.model.families.negbin import NegbinFamily, ZinbFamily
from fmvi.model.families.normal import NormalFamily
from fmvi.model.families.poisson import PoissonFamily, ZimpFamily
from fmvi.model.families.student_t import StudentTFamily
from fmvi.model.families.zero_gamma import ZeroGammaFamily
from fmvi.model.families.zero_lognormal import ZeroLognormalFamily

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        NormalFamily,
        ZimpFamily,
        StudentTFamily,
        PoissonFamily,
        NegbinFamily,
        ZinbFamily,
        ZeroGammaFamily,
        ZeroLognormalFamily,
    )
}
