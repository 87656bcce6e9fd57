"""Bring the state of a fit saved in an earlier format up to the present one."""

from collections.abc import Callable
from typing import Any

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
    """Version 2 kept the slopes' prior with the family's, and had a training state of its own in place of Lightning's.

    Such a checkpoint goes on from its best factors, and L-BFGS gathers its curvature again.
    """
    state["family"]["priors"].pop("slope", None)
    if (resume := state.pop("resume", None)) is not None:
        start, n_rows, alternatives = resume["start"]
        first, *others = ({site: saved["$factor"] for site, saved in q.items()} for q in (start, *alternatives))
        state["checkpoint"] = {
            "factors": state["posterior"]["state"]["q"],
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


# Each leads to the next version.
MIGRATIONS: dict[int, Callable[[State], State]] = {1: from_version_1, 2: from_version_2, 3: from_version_3}
