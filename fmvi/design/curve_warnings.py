"""What to say of curves: in training, of holes and of much filling in, and at prediction, of strangers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.curves import SharedCurves
from fmvi.data.data import Data
from fmvi.design.domain import Domain
from fmvi.design.term import Term

MUCH_FILLED = 0.25  # of the span
MOST_NAMED = 20


def domain_warnings(terms: Iterable[Term]) -> Iterator[Diagnostic]:
    """Name the curves that have holes, and those that are mostly filled in beyond each subject's own span."""
    by_holes, seen = defaultdict(list), set()
    for term in terms:
        if (domain := term.domain) is None or term.name in seen:
            continue
        seen.add(term.name)
        if len(domain.holes):
            by_holes[listed([f"from {first:g} to {last:g}" for first, last in domain.holes])].append(term)
        if domain.share_filled > MUCH_FILLED and not domain.own_span and term.plain.kind != "network":
            yield Diagnostic(
                Code.MUCH_FILLED,
                f"The subjects' curves {term.name!r} start or end at different times, so {domain.share_filled:.0%} of "
                "each is predicted, on average. If a curve ends because its subject's story does, stretch each to the "
                "same length with ",
                Remedy("terms", {term.name: f"{term.plain.kind},time=rescaled"}),
                ". Or use only what was seen, with ",
                Remedy("terms", {term.name: f"{term.plain.kind},span=own,time=from_end"}),
                ".",
            )
    for where, own in by_holes.items():
        yield Diagnostic(
            Code.HOLE,
            f"No subject has a point of {listed([repr(term.name) for term in own])} {where}. Nothing is integrated, "
            "tested or drawn there. To join the two sides by a straight line instead, use ",
            Remedy("terms", {own[0].name: f"{own[0].plain.kind},fill_holes"}),
            ".",
        )


def distances(domain: Domain, data: Data) -> np.ndarray:
    """Return each row's two distances from the training curves, as shares of their limits, (n, 2)."""
    assert domain.subspace is not None
    if isinstance(shared := data.curves.get(domain.name), SharedCurves):
        distinct, index = shared.in_use()
        return distances(domain, Data(curves={domain.name: distinct}))[index]
    with np.errstate(over="ignore", invalid="ignore"):
        found = [domain.subspace.distances(values) for _, values, _ in domain.chunks(domain.find(data))]
    return np.nan_to_num(np.concatenate([np.zeros((0, 2)), *found]), nan=np.inf) / domain.subspace.limits


def stranger_warning(domain: Domain, data: Data, ids: np.ndarray | None = None) -> str | None:
    """Count and name the rows whose curve is unlike those in training. They are named by any `ids`."""
    if domain.subspace is None or not len(rows := np.flatnonzero((distances(domain, data) > 1).any(axis=1))):
        return None
    names = listed([*map(str, rows if ids is None else np.asarray(ids)[rows])])
    return (
        f"The curve {domain.name!r} is unlike the training curves for {len(rows):,} of the subjects: "
        f"{'' if ids is not None else 'rows ' if len(rows) > 1 else 'row '}{names}. Do not rely on their predictions. "
        f"Check how they were measured, or train on some like them. {Remedy('distances')} says how far off they are."
    )


def listed(names: list[str]) -> str:
    """Join the first of some names."""
    shown = names if len(names) <= MOST_NAMED + 1 else [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED:,} more"]
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"
