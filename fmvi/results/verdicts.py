"""Tables of the tests: what each covariate was tested beside, and the stretches in which a curve matters."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError
from fmvi.data.scalars import label
from fmvi.inference.evidence import stretches
from fmvi.inference.evidence.verdicts import WITH_WINDOWS
from fmvi.posteriors.marginals import check_level
from fmvi.results.functions import find_function
from fmvi.results.parts import Part

TEST_HEADINGS = ["p_value", "p_unadjusted", "p_alone", "beside", "n_used", "withheld"]


def has_tests(part: Part) -> bool:
    """Say whether the fit was saved with all that these tables need."""
    return any(found.verdict.beside or found.verdict.withheld for found in part.evidence.values())


def tests_table(part: Part) -> pd.DataFrame:
    """Do the work of `Fit.tests`."""
    _require_tests(part)
    verdicts = {name: found.verdict for name, found in part.evidence.items()}
    for name in part.design.untested:
        verdicts[name] = verdicts[name]._replace(withheld="These subjects trained its network. Judge it on new ones.")
    rows = [[getattr(verdict, heading) for heading in TEST_HEADINGS] for verdict in verdicts.values()]
    return pd.DataFrame(rows, [*verdicts], TEST_HEADINGS).sort_values(TEST_HEADINGS[:2], kind="stable")


def withheld_verdicts(part: Part) -> list[Diagnostic]:
    """Return a warning for each reason why covariates got no verdict."""
    by_reason = defaultdict(list)
    for name, found in part.evidence.items():
        if found.verdict.withheld:
            by_reason[found.verdict.withheld].append(name)
    return [
        Diagnostic(
            Code.NO_VERDICT,
            f"There is no verdict on {names[0]!r}{f' and {len(names) - 1} more' if names[1:] else ''}. {reason} ",
            *("To name the covariates, use ", Remedy("gate" if part.role.has_reference else "regress"), "."),
        )
        for reason, names in by_reason.items()
    ]


def stretch_table(part: Part, name: str, level: float, by: Hashable) -> pd.DataFrame:
    """Do the work of `Fit.stretches`."""
    check_level(level)
    term = find_function(part, name, None)
    if not stretches.has_stretches(term):
        raise InputError(
            f"{name!r} has no single weight for each t, so it has no stretches. Use fit.regions({name!r})."
        )
    if level < 1 - WITH_WINDOWS:
        raise InputError(f"level must be {1 - WITH_WINDOWS} or more, not {level}.")
    if by is not None:
        term.of_category(by)  # which refuses an unknown one
    _require_tests(part)
    verdict = part.evidence[name].verdict
    windows = np.zeros((0, 6)) if verdict.windows is None else verdict.windows.copy()
    # A curve must matter somewhere first, which allows for the number of covariates too.
    windows[:, stretches.P_VALUE] = windows[:, stretches.P_VALUE].clip(min=verdict.p_value)
    output, category, t_from, t_to, sign, p_value = stretches.joined(stretches.narrowest(windows, 1 - level), term).T
    table = pd.DataFrame({"cls": part.role.classes[output.astype(int)], "sign": np.where(sign > 0, "+", "-")})
    table = table.assign(t_from=t_from, t_to=t_to, p_value=p_value)
    if term.by_levels:
        table.insert(0, "by", np.array(term.by_levels)[category.astype(int)])
        table = table if by is None else table[table["by"] == label(by)].drop(columns="by")
    return table.sort_values([*table.columns.intersection(["by", "cls"]), "t_from"], ignore_index=True)


def _require_tests(part: Part) -> None:
    part.require_outputs()
    if not has_tests(part) and {term.name for term in part.design.terms} - {
        *part.design.constant_terms,
        *part.design.untested,
    }:
        raise InputError(
            "This fit was saved by an earlier release, or is a checkpoint, so it lacks that. Fit it again."
        )
