"""Families: the distribution of one observation within a class."""

from fmvi.model.families.base import Family
from fmvi.model.families.binomial import BinomialFamily
from fmvi.model.families.gamma import GammaFamily, ZeroGammaFamily
from fmvi.model.families.levels import CategoricalFamily, OrdinalFamily
from fmvi.model.families.lognormal import LognormalFamily, ZeroLognormalFamily
from fmvi.model.families.negbin import NegbinFamily, ZinbFamily
from fmvi.model.families.normal import NormalFamily
from fmvi.model.families.poisson import PoissonFamily, ZimpFamily
from fmvi.model.families.student_t import StudentTFamily
from fmvi.model.families.weibull import CureWeibullFamily, WeibullFamily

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
        LognormalFamily,
        GammaFamily,
        BinomialFamily,
        WeibullFamily,
        CureWeibullFamily,
        CategoricalFamily,
        OrdinalFamily,
    )
}
