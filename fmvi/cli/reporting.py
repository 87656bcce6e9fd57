"""`fmvi report`, and the report of `fmvi fit`."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from fmvi._utils.idle import refuse_idle
from fmvi.cli.account import account
from fmvi.cli.settings import Settings, with_paths
from fmvi.data.data import Data
from fmvi.model.families import FAMILIES
from fmvi.report.analysis import Analysis
from fmvi.report.page import Report
from fmvi.report.parts import Listing, Section
from fmvi.results.fit import Fit
from fmvi.selection.model_choice import ModelChoice
from fmvi.selection.n_classes import Choice
from fmvi.tables.assembly.reading import Reading


def report_of(
    fit: Fit,
    reading: Reading,
    data: Data,
    settings: Settings,
    test: Data | None,
    choice: Choice | ModelChoice | None = None,
) -> Report:
    """Return the report, with the reading's notes among its warnings."""
    options = {name: settings[name] for name in ("folds", "seed") if name in settings}
    of_model = choice if isinstance(choice, ModelChoice) else None
    analysis = Analysis(
        fit,
        data,
        test,
        y_name=", ".join([*reading.outcomes][:3]) + (", …" if len(reading.outcomes) > 3 else ""),
        choice=of_model,
        **options,
    )
    # A report may be published, so it names files without their folders.
    shown = with_paths(settings, lambda file: Path(file).name)
    shown = {name: value for name, value in shown.items() if name not in ("out", "cache_dir")}
    with reading.located(reading.has_y):
        report = Report.of(analysis, settings.get("title"), settings.get("threshold"), shown)
    left_out = len(reading.y) - len(data)
    notes = [f"{left_out:,} subjects have no response, and were left out of the fit."] if left_out else []
    report = _with_number_of_classes(report, choice) if isinstance(choice, Choice) else report
    return replace(report, warnings=[*dict.fromkeys([*report.warnings, *notes, *reading.notes])], read=account(reading))


def refuse_idle_threshold(settings: Settings, families: Iterable[object]) -> None:
    """Refuse `--threshold` if the outcomes of these families are all levels or times to an event."""
    numeric = (
        FAMILIES[family] for family in map(str, families) if family in FAMILIES and not FAMILIES[family].has_levels
    )
    if "threshold" in settings and all(family.is_event for family in numeric):
        refuse_idle("threshold", "Levels and times to an event are not checked against thresholds.")


def _with_number_of_classes(report: Report, choice: Choice) -> Report:
    text = "The fewest classes were chosen that predict held-out subjects about as well as the best number does."
    listing = Listing("number of classes", choice.table, "elpd is the held-out log density, in nats: higher is better.")
    first, *rest = report.sections
    return replace(report, sections=[first, Section("How many classes", text, listings=[listing]), *rest])
