"""`fmvi report`, and the report of `fmvi fit`."""

from dataclasses import replace
from pathlib import Path

from fmvi.cli.inputs import account
from fmvi.cli.messages import in_flags
from fmvi.cli.settings import PATHS, Settings
from fmvi.data.data import Data
from fmvi.report.analysis import Analysis
from fmvi.report.page import Report
from fmvi.report.parts import Listing, Section
from fmvi.results.fit import Fit
from fmvi.selection.model_choice import ModelChoice
from fmvi.selection.n_classes import Choice
from fmvi.tables.reading import Reading


def report_of(fit: Fit, reading: Reading, data: Data, settings: Settings, test: Data | None) -> Report:
    """Return the report, with the reading's notes among its warnings."""
    options = {name: settings[name] for name in ("folds", "seed") if name in settings}
    analysis = Analysis(fit, data, test, y_name=reading.layout.y or "y", **options)
    # A report may be published, so it names files without their folders.
    shown = {name: Path(value).name if name in PATHS else value for name, value in settings.items()}
    shown = {name: value for name, value in shown.items() if name not in ("out", "cache_dir", "long_curve")}
    with reading.located(reading.has_y):
        report = Report.of(analysis, settings.get("title"), settings.get("threshold"), shown)
    left_out = len(reading.y) - len(data)
    notes = [f"{left_out:,} subjects have no response, and were left out of the fit."] * bool(left_out)
    findings = [line.replace("as sampling_weights", "as --sampling-weights") for line in report.findings]
    warnings = [*map(in_flags, report.warnings + notes + reading.notes)]
    return replace(report, findings=findings, warnings=warnings, read=account(reading))


def with_choice(report: Report, choice: Choice | ModelChoice) -> Report:
    """Return the report with the table that chose its model, and with the evidence for classes as its first finding."""
    caption = "elpd is the held-out log density, in nats: higher is better."
    if isinstance(choice, Choice):
        text = "The fewest classes were chosen that predict held-out subjects about as well as the best number does."
        section = Section("How many classes", text, listings=[Listing("number of classes", choice.table, caption)])
        return replace(report, sections=[report.sections[0], section, *report.sections[1:]])
    text = "The simplest model was chosen that predicts held-out subjects about as well as the best one that was tried."
    caption += " A mixture that left a class nearly empty is not shown."
    section = Section("Are there classes?", text, listings=[Listing("models", choice.table, caption)])
    finding = "No mixture that was tried kept all its classes, so there is no evidence for them."
    if choice.gain is not None:
        finding = (
            f"The best mixture predicts held-out subjects {abs(choice.gain):,.1f} nats "
            f"{'better' if choice.gain > 0 else 'worse'} than the best single group, with a standard error of "
            f"{choice.gain_se:,.1f}. "
        )
        is_mixture = choice.fit.estimate.posterior.family.n_components > 1
        finding += (
            "So classes describe the data better, though that does not prove that they are distinct kinds."
            if is_mixture
            else "So one group is enough."
        )
    return replace(report, findings=[finding, *report.findings], sections=[section, *report.sections])
