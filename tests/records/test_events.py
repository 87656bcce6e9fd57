"""Events as tables hold them: as a status, and with the time written at each of a subject's visits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmvi
from fmvi import report
from fmvi.data.data import altered
from fmvi.report.page import Report

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")

MODEL = fmvi.Mixture({"marker": "normal", "end": "weibull"}, regress=["t"], random=["intercept"])


def followed_up(people=300, seed=0):
    """Return a row for each visit. The marker of those who relapse early falls, and visits stop at a relapse."""
    rng = np.random.default_rng(seed)
    falls = rng.random(people) < 0.5
    relapse = np.where(falls, 5, 14) * rng.weibull(1.6, people)
    table = pd.DataFrame({"id": np.arange(people).repeat(8) + 101, "t": np.tile(np.arange(8.0), people)})
    person = table["id"] - 101
    table["marker"] = rng.normal(rng.normal(10 + 6 * falls)[person] - falls[person] * table["t"])
    table["end"] = relapse.clip(max=9)[person]
    table["relapsed"] = (relapse < 9)[person]
    return table[table["t"] <= table["end"]].reset_index(drop=True)


def as_data(table):
    return fmvi.Data(table[["marker", "end"]], table[["t"]], subjects=table["id"], event=table["relapsed"])


@pytest.fixture(scope="module")
def table():
    return followed_up()


@pytest.fixture(scope="module")
def fit(table):
    return MODEL.fit(as_data(table))


def test_an_event_is_the_opposite_of_a_censored_time():
    assert fmvi.Data([3.0, 5.0, 2.0], event=[1, 0, True]).censored.tolist() == [False, True, False]
    with pytest.raises(fmvi.InputError, match="only one"):
        fmvi.Data([3.0], event=[1], censored=[0])
    with pytest.raises(fmvi.InputError, match="event holds 2 at row 1"):
        fmvi.Data([3.0, 5.0], event=[1, 2])
    with pytest.raises(fmvi.InputError, match="event is missing at row 1"):
        fmvi.Data([3.0, 5.0], event=[1, None])


def test_recurrent_events_each_need_their_own_status():
    with pytest.raises(fmvi.InputError, match="event is missing at row 3"):
        fmvi.Data([3.0, 5.0, 1.0, 2.0], subjects=[*"aabb"], event=[1, 0, 1, None])


def test_a_time_on_every_visit_counts_once(table, fit):
    summary = fit.summary()["mean"]
    assert summary[["end:scale[0]", "end:scale[1]", "end:shape"]].tolist() == pytest.approx([14, 5, 1.6], rel=0.12)
    by_hand = fmvi.Mixture({"marker": fmvi.Response(regress=["t"], random=["intercept"]), "end": "weibull"})
    once = table.assign(end=table["end"].mask(table["id"].duplicated()))
    assert fit.elbo == pytest.approx(by_hand.fit(as_data(once)).elbo, abs=0.01)


def test_a_lone_repeated_time_is_scipys_weibull(table):
    subjects = table.drop_duplicates("id")
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(subjects["end"], ~subjects["relapsed"]), floc=0
    )
    data = fmvi.Data(table["end"], subjects=table["id"], event=table["relapsed"])
    found = fmvi.Mixture("weibull", 1).fit(data).summary()["mean"]
    assert found[["scale[0]", "shape"]].tolist() == pytest.approx([scale, shape], rel=0.02)
    assert fmvi.choose_model(fmvi.Mixture("weibull"), data, 2, folds=2).table["n_classes"].min() == 1


@pytest.mark.parametrize("layout", ["shuffled", "event at the last visit", "status at one visit"])
def test_every_layout_of_the_status_gives_the_same_likelihood(table, fit, layout):
    is_last = ~table["id"].duplicated(keep="last")
    changed = {
        "shuffled": table.sample(frac=1, random_state=0),
        "event at the last visit": table.assign(relapsed=table["relapsed"] & is_last),
        "status at one visit": table.assign(relapsed=table["relapsed"].astype(float).where(is_last)),
    }[layout]
    data = as_data(changed)
    found = pd.Series(fit.log_likelihood(data), data.subject_ids).sort_index()
    np.testing.assert_allclose(found, fit.log_likelihood(as_data(table)), atol=1e-6)


def test_a_stream_of_visits_counts_it_once_too(table, fit, tmp_path):
    table.to_parquet(tmp_path / "visits.parquet", row_group_size=500)
    stream = fmvi.Stream.from_parquet(tmp_path, ["marker", "end"], ["t"], subjects="id", event="relapsed")
    pd.testing.assert_series_equal(MODEL.fit(stream).summary()["mean"], fit.summary()["mean"], atol=0.02)


def test_any_outcome_of_the_subject_counts_once():
    score = np.random.default_rng(0).normal(size=100)
    repeated = fmvi.Data(score.repeat(9), subjects=np.arange(100).repeat(9))
    assert fmvi.Mixture(n_classes=1).fit(repeated).summary().at["mu[0]", "sd"] == pytest.approx(0.1, rel=0.1)


def test_one_subject_whose_outcome_changes_makes_it_one_of_visits(table, fit):
    changed = as_data(table.assign(end=table["end"] + (table.index == 1)))
    slipped = fmvi.Mixture({"end": "weibull"}, 1, gate=[]).fit(changed)
    (warning,) = slipped.warnings
    assert warning.code is fmvi.Code.NEARLY_CONSTANT
    assert "all but 1 of the subjects. It changes at row 1" in warning
    assert fmvi.Code.NEARLY_CONSTANT not in [warning.code for warning in fit.warnings]
    fmvi.report.Analysis(slipped, changed, folds=2).scores()  # one fold has only subjects who never change
    with pytest.raises(fmvi.InputError, match="'end' changes within a subject at row 1"):
        fit.responsibilities(changed)


@pytest.mark.parametrize(
    "model",
    [
        fmvi.Mixture({"end": "weibull"}, regress=["t"]),
        fmvi.Mixture({"end": fmvi.Response("weibull", random=["intercept"]), "marker": "normal"}, gate=[]),
    ],
)
def test_one_observation_is_refused_a_course_of_its_own(table, model):
    with pytest.raises(fmvi.InputError, match="'end' is the same at all of a subject's visits"):
        model.fit(as_data(table))


def test_a_saved_fit_and_its_simulations_keep_it_single(table, fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded, data = fmvi.load(tmp_path / "fit"), as_data(table)
    np.testing.assert_allclose(loaded.log_likelihood(data), fit.log_likelihood(data))
    new = pd.DataFrame({name: values[1] for name, values in loaded.simulate(data, 2).items()}).groupby(table["id"])
    assert new["end"].nunique().max() == 1
    assert new["end"].first().is_unique
    assert (new["marker"].nunique() == new.size()).all()


def test_the_report_counts_events_and_draws_the_subjects_kaplan_meier_curve(table, fit):
    subjects = table.drop_duplicates("id")
    doubled = report.Analysis(fit, altered(as_data(table), weights=np.full(len(table), 2)), folds=0)
    curve = report.survival(doubled)
    expected = stats.ecdf(stats.CensoredData.right_censored(subjects["end"], ~subjects["relapsed"])).sf
    np.testing.assert_allclose(curve["kaplan_meier"], expected.evaluate(curve["t"]))
    np.testing.assert_allclose(curve["fitted"], curve["kaplan_meier"], atol=0.05)
    lines = " ".join(Report.of(report.Analysis(fit, as_data(table), folds=0)).findings)
    assert f"end has {subjects['relapsed'].sum()} events and {(~subjects['relapsed']).sum()} censored times" in lines
    assert "end is the same at all of a subject's visits" in lines


def visits_of(times, **others):
    """Return 90 subjects who each have these times, and normal scores."""
    table = pd.DataFrame({"id": np.arange(90).repeat(len(times)), "t": np.tile(times, 90)})
    rng = np.random.default_rng(0)
    return table.assign(y=rng.normal(table["t"]), **{name: draw(rng, len(table)) for name, draw in others.items()})


def codes_of(table, ids):
    scalars = table.drop(columns=["id", "y"])
    fit = fmvi.Mixture(n_classes=1, regress=[*scalars]).fit(fmvi.Data(table["y"], scalars, subjects=ids))
    return {warning.code: warning for warning in fit.warnings}


@pytest.mark.parametrize("sites", [2, 3])
@pytest.mark.parametrize("others", [{}, {"dose": lambda rng, n: rng.normal(size=n)}])
def test_ids_that_restart_at_each_site_are_noticed(sites, others):
    table = visits_of([0.0, 1, 3, 6], **others).sample(frac=0.9, random_state=0).sort_index()
    site, number = np.divmod(table["id"], 90 // sites)
    assert "same 't'" in (warning := codes_of(table, number)[fmvi.Code.REPEATED_TIMES])
    assert "join the two columns" in warning
    assert fmvi.Code.REPEATED_TIMES not in codes_of(table, [*zip(site, number, strict=True)])


@pytest.mark.parametrize(
    "table",
    [
        visits_of([0.0, 0, 0, 1, 1, 1]),
        visits_of(np.arange(12.0), mood=lambda rng, n: rng.integers(1, 4, n)).sample(frac=1, random_state=0),
        visits_of(np.arange(4.0).repeat(2), eye=lambda rng, n: np.tile(["left", "right"], n // 2)),
    ],
    ids=["two conditions", "a covariate that repeats", "both eyes"],
)
def test_other_repeats_are_no_sign_of_merged_subjects(table):
    assert fmvi.Code.REPEATED_TIMES not in codes_of(table, table["id"])


def test_a_search_may_try_candidates_that_have_no_use_for_an_argument():
    table = visits_of([0.0, 1, 2])
    data = fmvi.Data(table["y"], table[["t"]], subjects=table["id"])
    choice = fmvi.choose_model(fmvi.Mixture(random_covariance="by_class"), data, 2, folds=2, restarts=1)
    assert "none" in choice.table["random"].tolist()
    assert choice.model.fit(data, restarts=1).converged
