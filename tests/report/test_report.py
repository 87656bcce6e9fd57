"""The report's tables against closed forms and brute force, and the report of every kind of fit."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from helpers import sample
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import stats

import fmvi
from fmvi import report
from fmvi.data.data import altered
from fmvi.report import Analysis
from fmvi.report import analysis as analysis_module
from fmvi.report.depth import band_depth
from fmvi.report.findings import findings
from fmvi.report.page import Report
from fmvi.report.style import CLASS_COLOURS

COUNTS = sample(300, "zimp")[0]


@pytest.fixture(scope="module")
def counted():
    return Analysis(fmvi.Mixture("zimp").fit(COUNTS), COUNTS, folds=2)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("family", ["normal", "student_t", "zero_gamma", "zero_lognormal", "zimp", "zinb"])
def test_simulated_responses_follow_the_fit_s_own_density(family):
    (data, classes), rng = sample(400), np.random.default_rng(0)
    is_count, exposure = family in ("zimp", "zinb"), rng.uniform(1, 2, 400)
    y = (
        rng.poisson(5 * classes * exposure)
        if is_count
        else classes * rng.gamma(4, size=400)
        if "zero" in family
        else data.y
    )
    data = altered(data, y=y, exposure=exposure if is_count else None)
    fit = fmvi.Mixture(family, 2, regress=["age"] * (family != "zimp")).fit(data)
    drawn = fit.simulate(data[[3] * 10], draws=2000).ravel()
    grid = np.arange(80.0) if is_count else np.linspace(1e-6 if "zero" in family else -12, 40, 4001)
    density = np.exp(fit.log_likelihood(altered(data[[3] * len(grid)], y=grid)))
    cdf = density.cumsum() if is_count else (density.cumsum() - density / 2) * (grid[1] - grid[0])
    if "zero" in family:
        cdf += np.exp(fit.log_likelihood(altered(data[3], y=[0.0])))
    assert np.abs(stats.ecdf(drawn).cdf.evaluate(grid) - cdf).max() < 0.015
    np.testing.assert_array_equal(fit.simulate(data, 2, seed=5), fit.simulate(data, 2, seed=5))


def test_a_fit_prints_its_summary(fit):
    assert re.search(r"SVI, logit link.*Class shares: \d.*site=b\[1\]", str(fit), re.S)
    named = fmvi.Mixture(n_classes=1, regress=["<b>"]).fit(fmvi.Data(np.arange(9.0) % 4, {"<b>": np.arange(9)}))
    assert "mu:&lt;b&gt;[0]" in named._repr_html_()


def test_frequency_tables_count_every_subject(counted):
    r, y = counted.fit.responsibilities(COUNTS), COUNTS.y
    np.testing.assert_array_equal(counted.probabilities()["r_1"], np.histogram(r[:, 1], np.linspace(0, 1, 11))[0])
    for row in counted.classes_by_y().itertuples():
        members = (row.y_from <= y) & (y <= row.y_to)
        assert (row.subjects, row.class_2) == (members.sum(), (r[members].argmax(axis=1) == 2).sum())
    table = counted.frequencies()
    assert table["observed"].sum() == 300 == pytest.approx(table["expected"].sum())
    zeros = np.exp(counted.fit.log_likelihood(altered(COUNTS, y=0 * y))).sum()
    assert (table["observed"][0], table["expected"][0]) == ((y == 0).sum(), pytest.approx(zeros, rel=0.02))
    assert counted.predictive_checks([4.5]).loc["above 4.5", "observed"] == (y > 4.5).mean()


def test_the_drawn_mixture_is_the_mean_predictive_density(fit, data):
    y = np.array([-1.0, 2.0, 4.0])
    expected = [np.exp(fit.log_likelihood(altered(data, y=np.full(200, value)))).mean() for value in y]
    np.testing.assert_allclose(Analysis(fit, data)._densities(y).sum(axis=0), expected, rtol=0.05)


def test_a_sample_gives_the_class_sizes_that_everyone_does(monkeypatch):
    data = sample(1500, gap=2.5)[0]
    fit = fmvi.Mixture().fit(data)
    exact = Analysis(fit, data).class_sizes()
    np.testing.assert_allclose(exact["mean"], fit.responsibilities(data).sum(axis=0), rtol=0.01)
    monkeypatch.setattr(analysis_module, "SAMPLE_SUBJECTS", 500)
    sampled = Analysis(fit, data).class_sizes()
    np.testing.assert_allclose(sampled["sd"], exact["sd"], rtol=0.15)
    np.testing.assert_allclose(sampled["mean"], exact["mean"], rtol=0.01)


def test_weights_equal_repeats(fit, data):
    weights = np.arange(200) % 3
    weighted, repeated = (
        Analysis(fit, altered(data, weights=weights)),
        Analysis(fit, data[np.arange(200).repeat(weights)]),
    )
    for table in ("probabilities", "class_sizes", "predictive_checks"):
        pd.testing.assert_frame_equal(getattr(weighted, table)(), getattr(repeated, table)())


def test_class_curves_are_those_of_the_true_classes():
    data, classes = sample(300, gap=20)
    table = Analysis(fmvi.Mixture().fit(data), data).class_curves("x").query("cls == 1")
    np.testing.assert_allclose(table["mean"], data.curves["x"].values[classes == 1].mean(axis=0), atol=1e-6)


def test_calibration_passes_a_true_model_and_fails_a_false_one():
    fit, new = fmvi.Mixture().fit(sample(4000)[0]), sample(3000, seed=1)[0]

    def verdicts(test):
        analysis = Analysis(fit, new, test)
        table = analysis.calibration()
        return table["predicted"].between(table["lower"], table["upper"]).mean(), analysis.held_out_ranks()[
            "share"
        ].std()

    covered, unevenness = verdicts(new)
    assert covered >= 0.8
    assert unevenness < 0.01
    assert verdicts(altered(new, y=new.y[::-1]))[0] <= 0.4
    assert verdicts(altered(new, y=new.y + 1))[1] > 0.03


def test_a_misfit_is_the_first_thing_said():
    data = fmvi.Data(np.random.default_rng(0).negative_binomial(1, 0.15, 500))
    html = Report.of(Analysis(fmvi.Mixture("poisson", 1).fit(data), data, folds=0)).html()
    assert html.index("does not reproduce the shape of y") < html.index("What was found")


def test_findings_point_the_right_way():
    def text(data):
        return " ".join(findings(Analysis(fit := fmvi.Mixture().fit(data), data), {"gate": fit.importance()}))

    assert "a higher age favours class 1" in text(sample(600)[0])
    # The weight function is cos πt.
    halves = r"t = 0\S* to 0\.[2-4]\d* favour class 1;.* t = 0\.[5-7]\d* to \S+ favour class 0"
    assert re.search(halves, text(fmvi.simulate.many_curves(20_000, 1, 1).data))


def test_band_depth_equals_its_definition():
    curves = np.random.default_rng(0).integers(5, size=(9, 6))
    inside = [(np.minimum(a, b) <= curves) & (curves <= np.maximum(a, b)) for a, b in itertools.combinations(curves, 2)]
    np.testing.assert_allclose(band_depth(curves), np.mean(inside, axis=(0, 2)))


def test_boxplot_and_quantiles_agree_with_the_fit(fit):
    box, band = report.functional_boxplot(fit, "x"), fit.weight_function("x", level=0.5)
    nested = [
        box["whisker_lower"],
        box["box_lower"],
        band["lower"],
        band["upper"],
        box["box_upper"],
        box["whisker_upper"],
    ]
    assert (np.diff(nested, axis=0) >= 0).all()
    np.testing.assert_allclose(report.quantiles(fit)[["2.5%", "97.5%"]], fit.summary()[["lower", "upper"]])


def test_each_plot_draws_on_the_axes_that_it_is_given(counted):
    fit, counted.y_name = counted.fit, "$x^$"
    own = {"class_curves": (counted, "x"), "class_size": (counted, 1), "parameter": (fit, "rate[1]")}
    own |= dict.fromkeys(("weight_function", "functional_boxplot"), (fit, "x")) | dict.fromkeys(
        ("importance", "trace"), (fit,)
    )
    for name in {name[5:] for name in report.__all__ if name.startswith("plot_")} - {
        "map",
        "smooth",
        "saliency",
        "patterns",
        "courses",
        "profiles",
        "survival",
    }:
        ax = Figure((3, 2)).add_subplot()
        assert getattr(report, f"plot_{name}")(*own.get(name, (counted,)), ax) is ax
        assert ax.has_data()
        assert as_image(ax.figure).min() < 100


def test_the_first_colours_stay_apart_for_the_colour_blind():
    # Those who lack red or green cones keep about two signals: red with green, and blue.
    linear = np.array([to_rgb(colour) for colour in CLASS_COLOURS[:4]]) ** 2.2
    for red in (0.11, 0.29):
        seen = np.column_stack([linear[:, :2] @ [red, 1 - red], linear[:, 2]]) ** (1 / 2.2)
        assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 0.25


def odd_fits():
    data, classes = sample(150)
    rng, exposure = np.random.default_rng(0), np.linspace(0.5, 2, 150)
    image = {"scan": fmvi.Curves(rng.normal(size=(150, 5, 6)))}
    terms = {"x": fmvi.Surface(5, 4), "age": fmvi.Smooth(5), "scan": fmvi.Linear(4)}
    return {
        "Surfaces and images": (fmvi.Mixture(terms=terms), altered(data, curves=data.curves | image), {}),
        "R-hat": (
            fmvi.Mixture(gate=["age"]),
            altered(data, labels=np.where(exposure < 1, classes, -1)),
            {"method": "gibbs", "draws": 50, "warmup": 20},
        ),
        "always 0": (
            fmvi.Mixture("zero_gamma", gate=[]),
            altered(data, y=classes * rng.gamma(3, size=150), weights=exposure),
            {},
        ),
        "unit of exposure at average": (
            fmvi.Mixture("negbin", link="cloglog", regress=["age"], gate=["site"]),
            altered(data, y=rng.poisson(exposure * (50 + 900 * classes)), exposure=exposure),
            {"guide": "blocks"},
        ),
        "with one class": (fmvi.Mixture(n_classes=1), altered(data, y=1e9 + 1e-3 * data.y), {}),
        "of 3 subjects": (fmvi.Mixture("zimp", 2), fmvi.Data([0, 1, 1]), {}),
    }


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("phrase", odd_fits())
def test_every_kind_of_fit_has_a_report(phrase, tmp_path):
    model, data, options = odd_fits()[phrase]
    report.write_report(Analysis(model.fit(data, **options), data, data), tmp_path / "report.html")
    text = re.sub("<[^>]*>", " ", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert phrase in text
    assert not re.search(r"\b(nan|inf)\b", text)


def as_image(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("n_classes", [1, 2])
def test_a_yes_or_a_no_is_not_said_to_have_classes(n_classes):
    rng = np.random.default_rng(0)
    male = rng.integers(2, size=300)
    data = fmvi.Data((rng.logistic(size=300) < 2 * male - 1) * 1, {"male": male})
    page = Report.of(Analysis(fmvi.Mixture("binomial", n_classes, regress=["male"]).fit(data), data, folds=2))
    text = " ".join(page.findings)
    assert page.title == "A model of y"
    assert not re.search("Class 0 holds|classes predict|a higher male", text)
    assert ("male = 1 raises the response" if n_classes == 1 else "A mixture does not fit") in text
    assert len(set(page.warnings)) == len(page.warnings)
