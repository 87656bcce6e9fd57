"""Each family's density, against SciPy's."""

import numpy as np
import pytest
import torch
from variants import TRUTHS, WITH_ZEROS, simulate

import fmvi
from fmvi.linalg.dense import double
from fmvi.model.assembly import assemble


@pytest.mark.parametrize("family", TRUTHS)
def test_density_matches_scipys(family):
    _, means, _, spread, distribution = TRUTHS[family]
    first, counts = int(family in WITH_ZEROS), TRUTHS[family][0] == "rate"
    data, _, _ = simulate(50, family, extras=["exposure"] * counts)
    _, _, specification, rows = assemble(fmvi.Mixture(family, 2 + first), data)
    ours = specification.family
    draws = {ours.ordered_site: double(means)}
    if ours.spread_site:
        draws[ours.spread_site] = double(spread**2 if ours.spread_site == "variance" else spread)
    scipys = distribution(np.outer(means, data.exposure if counts else np.ones(50)), spread)
    expected = scipys.logpmf(data.y) if counts else scipys.logpdf(data.y)
    expected = np.vstack([np.where(data.y == 0, 0, -np.inf), expected]) if first else expected
    found = ours.log_density({site: value[None] for site, value in draws.items()}, rows)[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    pyros = ours.observation(draws, torch.arange(2 + first)[:, None], rows).log_prob(rows.y)
    np.testing.assert_allclose(pyros, expected, rtol=1e-9)
