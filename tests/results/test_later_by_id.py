"""A later outcome is matched to a table of visits by id, and may be missing."""

import numpy as np
import pandas as pd
import pytest

import fmvi

N = 400
RNG = np.random.default_rng(0)
IDS, ILL = RNG.permutation(N) + 1, RNG.random(N) < 0.5
LATER = pd.Series(RNG.normal(3 * ILL), pd.Index(IDS, name="id"))
DATA = fmvi.Data(RNG.normal(1.5 * ILL.repeat(4)), subjects=IDS.repeat(4))


@pytest.fixture(scope="module")
def fit():
    return fmvi.Mixture().fit(DATA)


@pytest.mark.parametrize(
    "values",
    [
        LATER.sort_index(),
        LATER.sort_index().rename_axis(None),
        LATER.sort_index().to_frame(),
        LATER.sort_index().to_dict(),
        LATER.sort_index().rename(index=str),
        LATER.sort_index().repeat(3),
        LATER.reindex(pd.RangeIndex(2 * N, name="id"), fill_value=99),
    ],
    ids=["sorted", "unnamed", "a table", "a dict", "ids as text", "at each visit", "more subjects"],
)
def test_an_index_is_matched_to_the_ids(fit, values):
    found = fit.class_differences(DATA, values)
    pd.testing.assert_frame_equal(found, fit.class_differences(DATA, LATER.to_numpy()))
    assert found["mean"].item() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (LATER.reset_index(drop=True), "may only count its rows"),
        (LATER.sort_index().reset_index(drop=True)[1:], "may only count its rows"),
        (LATER.set_axis(4 * np.arange(N)), "holds '0', which is no subject's id"),
        (pd.concat([LATER, LATER[:1] + 1]), f"two values for subject '{IDS[0]}'"),
        (LATER * np.nan, "missing for every subject"),
        (np.zeros(4 * N), "1,600 rows, but the data has 400 subjects"),
    ],
)
def test_what_cannot_be_matched_is_refused(fit, values, cause):
    with pytest.raises(fmvi.InputError, match=cause):
        fit.class_means(DATA, values)


def test_subjects_who_were_lost_by_their_scores_bias_nothing(fit):
    stays = RNG.random(N) < np.where(DATA.y.reshape(N, 4).mean(axis=1) > 0.75, 0.4, 0.9)
    found = fit.class_means(DATA, LATER.where(stays))
    pd.testing.assert_frame_equal(found, fit.class_means(DATA, LATER[stays].sort_index()))
    pd.testing.assert_frame_equal(found, fit.class_means(DATA[stays.repeat(4)], LATER.to_numpy()[stays]))
    assert (abs(found["mean"] - [0, 3]) < 2.5 * found["sd"]).all()
    assert (found["sd"] > fit.class_means(DATA, LATER)["sd"]).all()


def test_levels_are_matched_and_may_be_missing_too(fit):
    words = pd.Series(np.where(ILL, "relapse", "well"), IDS).sort_index()[50:]
    assert fit.class_means(DATA, words).loc["relapse", "mean"].tolist() == pytest.approx([0, 1], abs=0.08)
