"""What a fit found, in plain words."""

from collections.abc import Mapping, Sequence

import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.data import frequencies_of
from fmvi.model.outcomes.joint import Joint
from fmvi.report.analysis import Analysis
from fmvi.report.records import courses_of, profiles
from fmvi.report.style import sides
from fmvi.results.fit import Fit
from fmvi.results.parts import part_of
from fmvi.results.printing import number

MISFIT = 0.005  # a predictive check's p beyond which it is mentioned
MOST_NAMED = 6
MOST_REGIONS = 4


def findings(analysis: Analysis, importance: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return sentences on the classes, and then on the covariates of each part, from its table of importance."""
    fit, sizes = analysis.fit, analysis.class_sizes()["mean"]
    classes = "one class" if fit.n_classes == 1 else f"{fit.n_classes} classes"
    trained, total = fit.estimate.record.n_subjects, fit.estimate.record.class_sizes.sum()
    is_other = abs(analysis._weights.sum() - total) > 1 + 1e-5 * total
    others = f" It is applied here to {round(frequencies_of(analysis.data).sum()):,} subjects." if is_other else ""
    lines = [f"The response, {analysis.y_name}, of {trained:,} subjects was fitted with {classes}.{others}"]
    summary = fit.summary()
    for cls, share in enumerate(sizes / sizes.sum()):
        about = (
            _class_line(fit, summary, cls)
            if fit.estimate.encoder.record is None
            else _record_line(analysis, summary, cls)
        )
        lines.append(f"Class {cls} holds {share:.{0 if 0.1 < share < 0.9 else 1}%} of them. {about}")
    for part, table in importance.items():
        if len(table):
            lines += _covariate_lines(fit, summary, table, part)
    lines += [
        f"The curve {name} was given {term.integral.size} basis functions, since y follows fine details of it."
        for name, term in fit.estimate.encoder.curves.items()
        if term.integral.fineness == "refined"
    ]
    return lines + _sampling_lines(analysis)


def _covariate_lines(fit: Fit, summary: pd.DataFrame, importance: pd.DataFrame, part: str) -> list[str]:
    verdicts = importance["verdict"]
    what = part_of(fit.estimate, part).role.wording.target
    overlaps = (verdicts != "active") & (importance["p_alone"] < 0.05)
    active, overlapping, unclear = (
        list(importance.index[rows]) for rows in (verdicts == "active", overlaps, (verdicts == "unclear") & ~overlaps)
    )
    lines = [f"{what.capitalize()} is predicted by {_joined(active)}."] if active else []
    directions = [line for name in active[:MOST_NAMED] if (line := _direction(fit, summary, name, part))]
    lines += directions + (
        ["Each of these holds the other covariates fixed, and need not be a cause."] if directions else []
    )
    if untested := list(importance.index[verdicts == "untested"]):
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
    elif not active and not untested:
        lines.append(f"No covariate is shown to predict {what}.")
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


def misfits(checks: pd.DataFrame, y_name: str) -> list[Diagnostic]:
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
    return [Diagnostic(Code.MISFIT, found, Remedy("family"), ", more classes, or a variance for each class.")]


def _record_line(analysis: Analysis, summary: pd.DataFrame, cls: int) -> str:
    """Describe a class by its first outcome's course or its time to an event, or by where its profile stands out."""
    assert isinstance(family := analysis._family, Joint)
    first, courses = family.outcomes[0], courses_of(analysis)
    name = first.name if first.prefix else analysis.y_name
    if cls < first.point_masses:
        return "They never have the event." if first.is_event else f"Their {name} is always 0."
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
    what = "odds of success are" if family.support.has_trials else "mean response is"
    interval = f"95% interval {number(lower, digits)} to {number(upper, digits)}"
    return f"Their {what} {number(mean, digits)}{where} ({interval})."


def _direction(fit: Fit, summary: pd.DataFrame, name: str, part: str) -> str | None:
    """Say which way a covariate points, where its intervals leave out zero."""
    chosen = part_of(fit.estimate, part)
    term, classes = chosen.design.functions.get(name), chosen.against(0)[0]
    if name in chosen.design.random_effects:
        sds = [number(summary.at[f"{chosen.role.prefix}sd({name})[{cls}]", "mean"], 2) for cls in classes]
        return f"The levels of {name} differ, with an sd of {_joined(sds)} in the {part}'s linear predictors."
    if term is None:
        prefix = chosen.role.prefix
        labels = [label for own in chosen.design.terms if own.name == name for label in own.labels]
        # A scalar whose name was taken has a further prefix.
        rows = {
            (label, cls): summary.filter([f"{prefix}scalar:{label}[{cls}]", f"{prefix}{label}[{cls}]"], axis=0).iloc[0]
            for label in labels
            for cls in classes
        }
        phrases = [
            f"{f'a higher {name}' if label == name else label} {_favours(fit, part, cls, row['lower'] > 0)}"
            for (label, cls), row in rows.items()
            if row["lower"] > 0 or row["upper"] < 0
        ]
    elif [*term.mesh()] == ["t"]:
        phrases = [
            f"higher values from t = {number(row['t_from'])} to {number(row['t_to'])} "
            f"{_favours(fit, part, row['cls'], row['sign'] == '+', '')}{_among(row)}"
            for _, row in fit.regions(name, part=part).iterrows()
        ]
        if not phrases:
            weights = fit.weight_function(name, part=part)
            peak = weights.loc[(weights["mean"].abs() / (weights["upper"] - weights["lower"])).idxmax()]
            hint = f"higher values may {_favours(fit, part, int(peak['cls']), peak['mean'] > 0, '')}{_among(peak)}"
            best = f"The evidence is best near {number(peak['t'], 2)}, where {hint}."
            return f"For {name}, no stretch of t is certain. {best}"
    else:
        return None
    more = f"; and {len(phrases) - MOST_REGIONS} more in the tables" if len(phrases) > MOST_REGIONS else ""
    return f"For {name}, {'; '.join(phrases[:MOST_REGIONS])}{more}." if phrases else None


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
