"""Users' text stays text in every figure."""

from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import sample
from people import people

import fmvi
from fmvi.report import Analysis, weight_function_figure
from fmvi.report.page import Report

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")

# Matplotlib would fail on the first, set the second as mathematics, and keep the third out of a legend.
LEVELS = ["$10k_to_$20k", "$5 to $9", "_none"]


def texts_in(fit, data, y_name):
    """Return each figure's texts, by its name."""
    sections = Report.of(Analysis(fit, data, y_name=y_name, folds=0)).sections
    return {
        picture.name: {text.text.strip() for text in ElementTree.fromstring(picture.svg).findall(".//{*}text")}
        for section in sections
        for picture in section.pictures
    }


def test_in_the_figures_of_curves_and_categories():
    data, _ = sample(150)
    scalars = {"$a_^$": data.scalars["age"], "$b_$": data.scalars["site"].rename_categories(LEVELS)}
    data = fmvi.Data(data.y, scalars, {"$x_$\x07": data.curves["x"], "$z_$": sample(150, seed=1)[0].curves["x"]})
    terms = {"$a_^$": fmvi.Smooth(5), "$x_$\x07": fmvi.Linear(4, by="$b_$"), "$z_$": fmvi.Surface(4, n_basis_x=4)}
    fit = fmvi.Mixture(terms=terms).fit(data)
    texts = texts_in(fit, data, "$y_$")
    assert {*LEVELS, "$x_$"} <= texts["weight function of $x_$\x07"]
    assert "$z_$, class 1" in texts["map of $z_$, class 1"]
    assert {"$y_$", "$a_^$", "$b_$"} <= set().union(*texts.values())
    assert not any("\\" in text for own in texts.values() for text in own)
    weight_function_figure(fit, t_label="$t_$").draw_without_rendering()


def test_in_the_figures_of_outcomes():
    data = people({"time": "weibull", "score": "normal", "gait": "categorical"}, 50, 3)[0]
    outcomes = dict(zip(["$t_$", "$s_$", "$g_$"], data.outcomes.values(), strict=True))
    outcomes["$g_$"] = outcomes["$g_$"].rename_categories(LEVELS)
    data = fmvi.Data(outcomes, {"$w_$": data.scalars["week"]}, subjects=data.subjects, censored=data.censored)
    families = {"$t_$": "weibull", "$s_$": fmvi.Response(regress=["$w_$"]), "$g_$": "categorical"}
    texts = texts_in(fmvi.Mixture(families).fit(data, restarts=1), data, "$y_$")
    assert f"{LEVELS[0]} in $g_$" in texts["predictive checks"]
    assert f"$g_$ = {LEVELS[1]}" in texts["profiles"]
    assert {"$s_$", "$w_$"} <= texts["course of $s_$ along $w_$"]
    assert "$t_$" in texts["survival"]
    assert np.all(["\\" not in text for own in texts.values() for text in own])
