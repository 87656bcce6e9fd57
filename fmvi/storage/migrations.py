"""Bring the state of a fit saved in an earlier format up to the present one."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

State = dict[str, Any]  # JSON values and NumPy arrays, nested


def from_version_1(state: State) -> State:
    """Version 1 had linear terms on even B-splines, no missing scalars, and no record of the columns' spreads."""
    design, terms, column = state["design"], [], 1
    for term in design["terms"]:
        kind, old = term["kind"], term["state"]
        if kind == "numeric":
            width, new = 1, old | {"mean": float(design["centre"][column])}
        elif kind == "categorical":
            width = len(old["levels"]) - 1
            new = old | {"shares": design["centre"][column : column + width]}
        else:
            width = old["basis"]["size"]
            new = {
                "domain": {"name": old["name"], "axes": [old["grid"]], "filler": old["filler"]},
                "bases": [{"name": old["basis"]["name"], "arguments": {"size": width}}],
                "rotations": [old["rotation"]],
            }
        terms.append({"kind": kind, "state": new})
        column += width
    encoder = {"design": design | {"terms": terms, "missing": "mean"}, "regression": None, "needs_exposure": False}
    kept = {part: state[part] for part in ("link", "posterior", "record")}
    return kept | {"encoder": encoder, "family": state["family"] | {"options": {}}, "spreads": None}


def from_version_2(state: State) -> State:
    """Version 2 kept the slopes' prior with the family's, and had its own training state, not Lightning's."""
    state["family"]["priors"].pop("slope", None)
    resume = state.pop("resume", None)
    if resume is not None:
        start, n_rows, alternatives = resume["start"]
        first, *others = ({site: saved["$factor"] for site, saved in q.items()} for q in (start, *alternatives))
        state["checkpoint"] = {
            "state_dict": {},
            "fmvi": {
                "fingerprint": {"settings": resume["settings"], "numbers": resume["numbers"]},
                "history": {name: column.tolist() for name, column in state["record"]["history"].items()},
                "start": {"q": first, "n_rows": n_rows, "alternatives": others},
            },
        }
    return state


def from_version_3(state: State) -> State:
    """Version 3 had no score tests, and its bands came from linear response alone. They stay as they were."""
    return state | {"evidence": [], "means": {"spreads": None, "evidence": []}, "assignments": None}


# Words that only one kind of warning had up to version 4, by its code.
WORDS_OF_CODES = {
    "checkpoint": "This is a checkpoint",
    "interrupted": "Training was interrupted",
    "chains_not_mixed": "The chains have not converged",
    "not_converged": "had not converged",
    "narrow_intervals": "linear response failed",
    "scales_held": "uncertainty in the prior's learned scales",
    "even_shares": "favours even shares",
    "empty_class": "is nearly empty",
    "classes_alike": "cannot be told apart",
    "restarts_disagree": "fits about as well",
    "more_classes": "The most classes tried",
    "one_group": "The classes may",
    "two_values": "y has only two values",
    "few_values": "y has only",
    "heap": "y has a heap",
    "few_groups": "groups. With fewer than",
    "uneven_groups": "One group holds",
    "dependence": "may not be independent",
    "missing_code": "looks like a code for missing",
    "wild_value": "may be a slip",
    "constant_covariate": "is the same for every subject",
    "coarse_basis": "y follows details",
    "unreliable_score": "is unreliable",
}


def from_version_4(state: State) -> State:
    """Version 4 had no indexed terms and no warnings' codes, and kept the gate's findings and the means' apart."""

    def code_of(text: str) -> str:
        return next((code for code, words in WORDS_OF_CODES.items() if words in text), "other")

    state["record"]["warnings"] = [[code_of(text), text] for text in state["record"]["warnings"]]
    for design in filter(None, map(state["encoder"].get, ("design", "regression"))):
        design["n_indexed"] = 0
    state["covariates"] = {
        "gate": {part: state.pop(part) for part in ("spreads", "evidence")},
        "mean": state.pop("means"),
    }
    return state


def from_version_5(state: State) -> State:
    """Version 5 counted every outcome at each visit, and its fits go on doing so.

    Its earlier files lack some keys, which get the values that their absence stood for. Its checkpoints go on from
    the factors of the fit that holds them, and `fmvi.storage.checkpoints.upgrade` does the rest.
    """
    no_details = {"p_unadjusted": 1.0, "p_alone": 1.0, "beside": "", "n_used": 0.0, "withheld": "", "windows": None}
    for part in state["covariates"].values():
        part["evidence"] = [[name, no_details | found] for name, found in part["evidence"]]
    for domain in _dicts_with("filler", state["encoder"]):
        _complete_domain(domain)
    if "columns" in state["record"]["settings"]:
        _complete_columns(state["record"]["settings"]["columns"])
    if "record" in state["encoder"]:
        for outcome in state["encoder"]["record"]["outcomes"]:
            outcome["is_once"] = False
    if "checkpoint" in state:
        checkpoint = state["checkpoint"]
        checkpoint["fmvi"]["start"]["q"] = state["posterior"]["state"]["q"]
        others = {name: value for name, value in checkpoint["state_dict"].items() if not name.startswith("guide.")}
        checkpoint |= {"state_dict": others, "optimizer_states": [], "pytorch-lightning_version": "2.6.0"}
    return state


def _dicts_with(key: str, node: Any) -> Iterator[State]:
    """Yield the dicts that have a key, at any depth."""
    if isinstance(node, dict) and key in node:
        yield node
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _dicts_with(key, child)


def _complete_domain(domain: State) -> None:
    """A curve had no known subspace, and its only step was a flag, to standardise it under the trapezoid rule."""
    domain.setdefault("known", None)
    domain.setdefault("steps", [])
    if domain.pop("standardise", False):
        weights = np.ones(1)
        for axis in domain["axes"]:
            widths = np.diff(axis)
            weights = np.kron(weights, (np.append(widths, 0) + np.append(0, widths)) / (2 * widths.sum()))
        domain["steps"] = [{"name": "snv", "arrays": {"weights": weights}}]


def _complete_columns(columns: State) -> None:
    """The command read times plainly and in UTC, averaged all repeats, and saved a wide curve as its pattern."""
    columns.setdefault("time_zone", "UTC")
    layout = {"plain_times": True, "average": "*", "origins": [], "known_times": []} | columns["layout"]
    for pair in layout["curves"]:
        if isinstance(pair[1], str):
            pair[1] = {"kind": "wide", "columns": pair[1]}
        pair[1] = {"kind": "long", "where": []} | pair[1]
    columns["layout"] = layout


# Each leads to the next version.
MIGRATIONS: dict[int, Callable[[State], State]] = {
    1: from_version_1,
    2: from_version_2,
    3: from_version_3,
    4: from_version_4,
    5: from_version_5,
}
