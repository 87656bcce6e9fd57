"""The global sites, and their places in one vector of unconstrained locations, for covariances that span sites.

The order is: the family's sites, any slopes, `beta` class by class, `shrinkage`, and the slopes' own. A positive site's
location is its logarithm, and a variance's is that of its inverse.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fmvi.model.exponential_family import Distributions

SLOPE = "slope"  # the coefficients of the regressions in the components, (K, R)


def is_slope(site: str) -> bool:
    """Say whether a site holds a regression's coefficients. With several outcomes, they are `slope_0`, `slope_1`, …."""
    return site.rstrip("0123456789").removesuffix("_") == SLOPE


def scale_site_of(site: str) -> str:
    """Return where the prior on some coefficients keeps its learned scales."""
    return "shrinkage" if site == "beta" else f"{site}_shrinkage"


def is_scale(site: str) -> bool:
    """Say whether a site is such a one."""
    return site == "shrinkage" or (site.endswith("_shrinkage") and is_slope(site.removesuffix("_shrinkage")))


def components(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of the sites that describe the components: the family's own, and any slopes."""
    return {site: value for site, value in values.items() if site != "beta" and not is_scale(site)}


def without_scales(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of all but the priors' learned scales, which come last."""
    return {site: value for site, value in values.items() if not is_scale(site)}


def n_locations(q: Distributions) -> int:
    """Return the number of entries of some sites."""
    return sum(factor.mean.numel() for factor in q.values())


def positions_of(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Return the position of each entry of each site, in the site's own shape."""
    places = spans_of_sizes({site: math.prod(shape) for site, shape in shapes.items()})
    return {site: np.arange(span.start, span.stop).reshape(shapes[site]) for site, span in places.items()}


def spans(q: Distributions) -> dict[str, slice]:
    """Return each site's positions in the vector."""
    return spans_of_sizes({site: factor.mean.numel() for site, factor in q.items()})


def spans_of_sizes(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Return the same from each site's number of entries."""
    positions, start = {}, 0
    for site, size in sizes.items():
        positions[site] = slice(start, start + size)
        start += size
    return positions
