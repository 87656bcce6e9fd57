"""When one model counts as better than another."""

import numpy as np
import pytest
from scipy import stats

import fmvi
from fmvi.selection.comparison import rank
from fmvi.selection.model_choice import Form, Scored, Search, is_clear


@pytest.mark.parametrize(
    ("gap", "error", "expected"), [(20.5, 10, True), (19.5, 10, False), (4.1, 0.1, True), (3.9, 0.1, False)]
)
def test_a_clear_gain_is_over_two_standard_errors_and_four_nats(gap, error, expected):
    assert is_clear(gap, error) is expected


@pytest.mark.parametrize(
    ("n_errors", "chosen", "has_rival"), [(0.9, 1, True), (1.1, 2, True), (1.9, 2, True), (2.1, 2, False)]
)
def test_choices_rest_on_the_standard_error_of_the_paired_differences(data, fit, n_errors, chosen, has_rival):
    shared, own = np.random.default_rng(0).normal(size=(2, len(data)))
    error = len(data) * stats.sem(own)
    simple, better = 10 * shared, 10 * shared + own - own.mean() + n_errors * error / len(data)
    search = Search(fmvi.Mixture(gate=[]), data, 5, 0, {})
    search._score = lambda form: None
    search.scored = {
        Form(1, False, False, "normal"): Scored(fit, simple),
        Form(2, False, False, "normal"): Scored(fit, better),
    }
    choice = search.choice()
    assert (choice.gain, choice.gain_se) == pytest.approx((n_errors * error, error))
    assert choice.n_classes == chosen
    assert (search.rival_of(Scored(fit, better)) is not None) is has_rival


@pytest.mark.parametrize(("difference", "error", "chosen"), [(19, 10, 1), (21, 10, 2), (3.9, 0.1, 1), (4.1, 0.1, 2)])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_the_fewest_classes_that_tie_with_the_best_are_chosen(data, monkeypatch, difference, error, chosen):
    def with_gap(*arguments):
        table, *others = rank(*arguments)
        return table.sort_index().assign(difference=[-difference, 0], difference_se=[error, 0]), *others

    monkeypatch.setattr("fmvi.selection.n_classes.rank", with_gap)
    assert fmvi.choose_classes(fmvi.Mixture(gate=[]), data, max_classes=2).n_classes == chosen
