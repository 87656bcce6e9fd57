"""What a fit found, in plain words."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.data import frequencies_of
from fmvi.inference.evidence.stretches import has_stretches
from fmvi.inference.evidence.verdicts import ALL_OTHERS
from fmvi.model.responses.outcome import LOCATION
from fmvi.model.roles import Gate
from fmvi.report.analysis import Analysis
from fmvi.report.records import courses_of, event_counts, name_of, profiles
from fmvi.report.style import sides
from fmvi.results.fit import Fit
from fmvi.results.parts import part_of
from fmvi.results.printing import number
from fmvi.results.verdicts import has_tests

MISFIT = 0.005  # a predictive check's p beyond which it is mentioned
MEANS = ("mu", "mean", "rate")  # what families call a location that is their mean
MOST_NAMED = 6
MOST_STRETCHES = 4
DOUBTS = (
    ({Code.NOT_CONVERGED, Code.INTERRUPTED, Code.CHECKPOINT, Code.CHAINS_NOT_MIXED}, "The fit has not converged"),
    ({Code.TWO_VALUES}, "A mixture does not fit a response that has only two values"),
    ({Code.MISFIT, Code.HEAP, Code.FEW_VALUES}, "The model does not fit the data"),
    ({Code.ONE_GROUP}, "The model may not fit, since one group describes the data as well"),
)


def headline(warnings: Sequence[Diagnostic]) -> list[str]:
    """Return the sentence that must come first, if a warning puts all the findings in doubt."""
    codes = {warning.code for warning in warnings}
    return [f"{text}, so do not rely on what follows. The warnings say more." for own, text in DOUBTS if codes & own][
        :1
    ]


def findings(analysis: Analysis, importance: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return sentences on the classes, and then on the covariates of each part, from its table of importance."""
    fit, sizes = analysis.fit, analysis.class_sizes()["mean"]
    classes = "one class" if fit.n_classes == 1 else f"{fit.n_classes} classes"
    trained, total = fit.estimate.record.n_subjects, fit.estimate.record.class_sizes.sum()
    is_other = abs(analysis._weights.sum() - total) > 1 + 1e-5 * total
    others = f" It is applied here to {round(frequencies_of(analysis.data).sum()):,} subjects." if is_other else ""
    lines = [f"The response, {analysis.y_name}, of {trained:,} subjects was fitted with {classes}.{others}"]
    summary = fit.summary()
    if analysis._is_yes_or_no and fit.n_classes > 1:
        lines = [
            f"The response, {analysis.y_name}, of {trained:,} subjects has only two values. It shows no hidden classes."
        ]
        importance, sizes = {part: table for part, table in importance.items() if part != Gate.name}, sizes[:0]
    for cls, share in enumerate(sizes / sizes.sum()):
        about = (
            _class_line(fit, summary, cls)
            if fit.estimate.encoder.record is None
            else _record_line(analysis, summary, cls)
        )
        lines.append(f"Class {cls} holds {_percent(share)} of them. {about}" if fit.n_classes > 1 else about)
    lines += _observation_lines(analysis)
    scalars = getattr(analysis.data, "visits", analysis.data).scalars.items()
    flags = [name for name, own in scalars if isinstance(own, np.ndarray) and np.isin(np.nan_to_num(own), (0, 1)).all()]
    for part, table in importance.items():
        if len(table):
            lines += _covariate_lines(fit, summary, table, part, flags)
    lines += [
        f"The curve {name} was given {term.integral.size} basis functions, since y follows fine details of it."
        for name, term in fit.estimate.encoder.curves.items()
        if term.integral.fineness == "refined"
    ]
    lines += [
        f"The curve {name} was preprocessed by {', then '.join(domain.preprocess)}. Its plots show the result."
        for name, domain in fit.estimate.encoder.domains.items()
        if domain.preprocess
    ]
    return lines + _sampling_lines(analysis)


def _observation_lines(analysis: Analysis) -> list[str]:
    """Say which outcomes count once for each subject, and how many times are those of events."""
    record = analysis.fit.estimate.encoder.record
    if record is None:
        return []
    names = record.names if len(record.names) > 1 else [analysis.y_name]
    lines = [
        f"The outcome {name} is the same at all of a subject's visits, so it counts once for each subject."
        for name, outcome in zip(names, record.outcomes, strict=True)
        if outcome.is_once
    ]
    return lines + [
        f"The outcome {row.outcome} has {row.events:,} events and {row.censored:,} censored times."
        for row in event_counts(analysis).itertuples()
    ]


def _percent(share: float) -> str:
    if not 0.001 <= share <= 0.999:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.{0 if 0.1 < share < 0.9 else 1}%}"


def _covariate_lines(
    fit: Fit, summary: pd.DataFrame, importance: pd.DataFrame, part: str, flags: Collection[str]
) -> list[str]:
    verdicts = importance["verdict"]
    what = part_of(fit.estimate, part).role.wording.target
    overlaps = verdicts.isin(["unclear", "idle"]) & (importance["p_alone"] < 0.05)
    active, overlapping, unclear = (
        list(importance.index[rows]) for rows in (verdicts == "active", overlaps, (verdicts == "unclear") & ~overlaps)
    )
    lines = [f"{what.capitalize()} is predicted by {_joined(active)}."] if active else []
    directions = [line for name in active[:MOST_NAMED] if (line := _direction(fit, summary, name, part, flags))]
    lines += directions + (
        ["Each of these holds the other covariates fixed, and need not be a cause."] if directions else []
    )
    networks = part_of(fit.estimate, part).design.untested
    if withheld := [name for name in importance.index[verdicts == "untested"] if name not in networks]:
        lines.append(f"There is no test of whether {_joined(withheld, 'or')} matters to {what}. A warning says why.")
    if untested := networks:
        lines.append(
            f"A network was trained to predict {what} from {_joined(untested)}, so these subjects cannot test it, and "
            "all intervals take its weights as known. Judge it on new subjects."
        )
    if overlapping:
        each, too = "each of " if len(overlapping) > 1 else "", " too" if active else ""
        lines.append(
            f"Taken alone, {each}{_joined(overlapping)} predicts {what}{too}, but is not shown to add anything to the "
            "other covariates. Covariates that are alike can matter together, while the data cannot tell which of "
            "them does."
        )
    elif not active and not untested and not withheld:
        lines.append(f"No covariate is shown to predict {what}.")
    verdicts_of = [found.verdict for found in part_of(fit.estimate, part).evidence.values()]
    if any(own.beside not in ("", ALL_OTHERS) and not own.withheld for own in verdicts_of):
        lines.append(
            "The covariates are too many to allow for all of them at once. So each was tested beside only those that "
            f"predict {what} by themselves."
        )
    if unclear:
        lines.append(f"The data cannot tell whether {_joined(unclear, 'or')} matters to {what}.")
    return lines


def _sampling_lines(analysis: Analysis) -> list[str]:
    """Say how the subjects were taken to be sampled."""
    settings, lines = analysis.fit.settings, []
    if "n_groups" in settings:
        lines.append(f"The intervals and tests allow for the subjects' being in {settings['n_groups']:,} groups.")
    if "n_sampled" in settings:
        lines.append(
            "The shares and estimates are those of the population that the sampling weights describe. Counts of "
            f"subjects are scaled to the effective sample size, {analysis._weights.sum():,.0f}."
        )
    elif analysis.data.weights is not None:
        lines.append(
            "The weights were taken as frequencies: a row of weight 3 is three observed subjects. If they are a "
            f"survey's, the intervals are far too narrow. Then pass them as {Remedy('sampling_weights')}."
        )
    return lines


def misfits(checks: pd.DataFrame, y_name: str, remedies: Sequence[Remedy] = ()) -> list[Diagnostic]:
    """Return a warning if the model does not reproduce some share of the responses."""
    failed = checks[(checks["p"] - 0.5).abs() > 0.5 - MISFIT]
    if failed.empty:
        return []
    name = (failed["observed"] - failed["expected"]).abs().idxmax()
    observed, expected = failed.loc[name, ["observed", "expected"]]
    found = (
        f"The model does not reproduce the shape of {y_name}: {observed:.1%} of the values are {name}, where it "
        f"expects {expected:.1%}. Try another "
    )
    others = (part for remedy in remedies for part in (", or ", remedy))
    return [Diagnostic(Code.MISFIT, found, Remedy("family"), *others, ".")]


def richer_models(analysis: Analysis) -> list[Remedy]:
    """Return the changes, other than of its family, that the model allows and that could mend a misfit."""
    family = analysis._family
    remedies = [] if analysis._is_yes_or_no else [Remedy("n_classes", family.n_classes + 1)]
    if family.n_components > 1 and family.spread_site and family.spread_site not in family.class_sites:
        remedies.append(Remedy("variance", "by_class"))
    return remedies


def _record_line(analysis: Analysis, summary: pd.DataFrame, cls: int) -> str:
    """Describe a class by its first outcome's course or its time to an event, or by where its profile stands out."""
    family = analysis._family
    first, courses = family.outcomes[0], courses_of(analysis)
    name = name_of(first, analysis)
    if cls < first.point_masses:
        return "They never have the event." if first.is_event else f"Their {name} is always 0."
    if first.is_event and not first.family.name.endswith("weibull"):
        site = first.sites[LOCATION]
        label = family.parameters[site].label
        return f"Their {label} is {number(summary.at[f'{label}[{cls}]', 'mean'])}, which allows for the censoring."
    if first.is_event:
        scale = summary.at[f"{first.prefix}scale[{cls}]", "mean"]
        return f"63% of them have had the event by {number(scale)}, which is the Weibull's scale."
    if courses and courses[0][0] == first.name and not first.levels:
        table = analysis.fit.trajectories(x := courses[0][1], outcome=first.name).query(f"cls == {cls}")
        if "by" not in table:
            start, end = (
                f"{number(row['mean'])} at {x} {number(row.iloc[0])}" for _, row in table.iloc[[0, -1]].iterrows()
            )
            return f"Their mean {name} goes from {start} to {end}."
    own = profiles(analysis).query(f"cls == {cls}").sort_values("standardised", key=abs, ascending=False)
    means = [f"{number(mean)} for {outcome}" for outcome, mean in zip(own["outcome"], own["mean"], strict=True)]
    return f"Their means are {_joined(means[:3])}." if len(means) > 1 else f"Their mean is {means[0]}."


def _class_line(fit: Fit, summary: pd.DataFrame, cls: int) -> str:
    family = fit.estimate.posterior.family
    if cls < family.point_masses:
        return "Their response is always 0."
    mean, sd, lower, upper = summary.loc[family.labels(family.ordered_site)[cls - family.point_masses]]
    digits = next((digits for digits in range(3, 12) if abs(mean) < 10 ** (digits - 1) * 4 * sd), 12)
    where = (
        " for each unit of exposure" if fit.estimate.encoder.needs_exposure and not family.support.has_trials else ""
    )
    where += " before censoring" if "limits" in fit.settings else ""
    where += " before truncation" if "truncated" in fit.settings else ""
    where += " at average values of its covariates" if fit.estimate.encoder.regression is not None else ""
    label = family.parameters[family.ordered_site].label
    what = {"odds": "odds of success are"}.get(label, "mean response is" if label in MEANS else f"{label} is")
    interval = f"95% interval {number(lower, digits)} to {number(upper, digits)}"
    return f"Their {what} {number(mean, digits)}{where} ({interval})."


def _direction(fit: Fit, summary: pd.DataFrame, name: str, part: str, flags: Collection[str]) -> str | None:
    """Say which way a covariate points, where its intervals leave out zero. The `flags` are only ever 0 or 1."""
    chosen = part_of(fit.estimate, part)
    term, classes = chosen.design.functions.get(name), chosen.against(0)[0]
    if name in chosen.design.random_effects:
        sds = [number(summary.at[f"{chosen.role.prefix}sd({name})[{cls}]", "mean"], 2) for cls in classes]
        return f"The levels of {name} differ, with an sd of {_joined(sds)} in the {part}'s linear predictors."
    if term is None:
        prefix = chosen.role.prefix
        labels = [label for own in chosen.design.terms if own.name == name for label in own.labels]
        more = f"{name} = 1" if name in flags else f"a higher {name}"
        # A scalar whose name was taken has a further prefix.
        rows = {
            (label, cls): summary.filter([f"{prefix}scalar:{label}[{cls}]", f"{prefix}{label}[{cls}]"], axis=0).iloc[0]
            for label in labels
            for cls in classes
        }
        phrases = [
            f"{more if label == name else label} {_favours(fit, part, cls, row['lower'] > 0)}"
            for (label, cls), row in rows.items()
            if row["lower"] > 0 or row["upper"] < 0
        ]
    elif has_stretches(term):
        table = fit.stretches(name, part=part) if has_tests(chosen) else fit.regions(name, part=part)
        phrases = [
            f"higher values {_where(row)} {_favours(fit, part, row['cls'], row['sign'] == '+', '')}{_among(row)}"
            for _, row in table.iterrows()
        ]
        if not phrases:
            return f"For {name}, the data do not show in which stretch of t it matters."
    else:
        return None
    more = f"; and {len(phrases) - MOST_STRETCHES} more in the tables" if len(phrases) > MOST_STRETCHES else ""
    return f"For {name}, {'; '.join(phrases[:MOST_STRETCHES])}{more}." if phrases else None


def _where(row: pd.Series) -> str:
    first, last = number(row["t_from"]), number(row["t_to"])
    return f"at t = {first}" if first == last else f"somewhere from t = {first} to {last}"


def _among(row: pd.Series) -> str:
    return f" in the category {row['by']}" if "by" in row else ""


def _favours(fit: Fit, part: str, cls: int, is_for: bool, ending: str = "s") -> str:
    if not part_of(fit.estimate, part).role.has_reference:
        return f"{'raise' if is_for else 'lower'}{ending} the response" + (
            f" of class {cls}" if fit.n_classes > 1 else ""
        )
    first, second = sides(fit, cls)[:: 1 if is_for else -1]
    return f"favour{ending} {first}" + (f" over {second}" if fit.n_classes > 2 else "")


def _joined(names: Sequence[str], word: str = "and") -> str:
    shown = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED} others"] if len(names) > MOST_NAMED + 1 else list(names)
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} {word} {shown[-1]}"
