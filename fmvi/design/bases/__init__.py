"""Bases for a weight function, on the unit interval."""

from fmvi.design.bases.base import Basis
from fmvi.design.bases.bspline import CubicBSplines
from fmvi.design.bases.fourier import Fourier
from fmvi.design.bases.natural import NaturalSplines
from fmvi.design.bases.pca import PrincipalComponents
from fmvi.design.bases.wavelet import Haar, Wavelets

BASES: dict[str, type[Basis]] = {
    basis.name: basis for basis in (CubicBSplines, NaturalSplines, Fourier, Wavelets, Haar, PrincipalComponents)
}
