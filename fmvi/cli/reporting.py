"""`fmvi report`, and the report of `fmvi fit`."""

from dataclasses import replace
from pathlib import Path

from fmvi.cli.inputs import account
from fmvi.cli.messages import in_flags
from fmvi.cli.settings import PATHS, Settings
from fmvi.data.data import Data
from fmvi.report.analysis import Analysis
from fmvi.report.page import Report
from fmvi.results.fit import Fit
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
