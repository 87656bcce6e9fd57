"""Bring the state of a fit saved in an earlier format up to the present one."""

from collections.abc import Callable

from fmvi.design.term import State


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


MIGRATIONS: dict[int, Callable[[State], State]] = {1: from_version_1}  # each to the next version
