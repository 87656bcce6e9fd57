"""`fmvi fit`: from a table to a run's folder."""

import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from fmvi._utils.advice import Code
from fmvi._utils.errors import FitWarning, InputError
from fmvi._utils.writing import require_writable
from fmvi.cli import folder
from fmvi.cli.account import tell_of
from fmvi.cli.inputs import columns_state, format_of, layout_of, read_test_set
from fmvi.cli.messages import say
from fmvi.cli.settings import SETTINGS_FILE, Settings, as_toml
from fmvi.data.arrays import as_vector
from fmvi.data.data import Data
from fmvi.data.records import has_records_or_events
from fmvi.tables.assembly.idle import refuse_idle_reading
from fmvi.tables.assembly.reading import Reading, read_subjects
from fmvi.tables.assembly.sources import files_of
from fmvi.tables.export import write_csv
from fmvi.tables.formats.files import split_sheet

if TYPE_CHECKING:
    from fmvi.report.page import Report
    from fmvi.results.fit import Fit
    from fmvi.selection.model_choice import ModelChoice
    from fmvi.selection.n_classes import Choice

SVI_FROM = 20_000  # subjects, beyond which "auto" is SVI, so that it logs as it trains
SUBJECT_BYTES = 48  # of the table of classes


def run_fit(settings: Settings, overwrite: bool) -> None:
    """Read, fit and report. Bad input and an unusable folder are found before torch is even imported."""
    for name, example in {
        "data": "a table: fmvi fit cows.csv --y days",
        "y": "the response's column: --y days",
    }.items():
        if name not in settings and not (name == "y" and "visits" in settings):
            raise InputError(f"fmvi fit needs {example}.")
    out, layout, form = Path(settings.get("out", "run")), layout_of(settings), format_of(settings)
    paths = [settings["data"], settings.get("test"), *(curve.path for curve in layout.curves.values())]
    inputs = [
        file for path in paths if path not in (None, "-") for file in files_of(path) or [Path(split_sheet(path)[0])]
    ]
    if absent := [file for file in inputs if not file.exists()]:
        raise InputError(f"Cannot open {absent[0]}: No such file or directory.")
    with folder.new_results(out, overwrite, inputs) as results:
        reading = read_subjects(settings["data"], layout, form)
        refuse_idle_reading(reading, settings, is_training=True)
        tell_of(reading)
        data = reading.with_y(settings.get("skip_missing_y", False))
        require_writable(out, "the results", folder.ROOM_BYTES + SUBJECT_BYTES * len(data))
        report = _fit_and_write(settings, reading, data, read_test_set(reading, settings), out, results)
    warned = (warning for warning in report.warnings if warning not in reading.notes)  # which were said at once
    say(*report.findings, *(f"Warning: {warning}" for warning in warned), err=False)
    say(f"\nReport: {out / folder.REPORT_FILE}", f"Logs:   tensorboard --logdir {shlex.quote(str(out))}", err=False)


def _fit_and_write(
    settings: Settings, reading: Reading, data: Data, test: Data | None, out: Path, results: folder.Results
) -> "Report":
    from fmvi.cli.modelling import procedure_of
    from fmvi.cli.predicting import class_table
    from fmvi.cli.reporting import report_of
    from fmvi.inference.board import write_run
    from fmvi.results.fit import Fit

    _check_the_reports_needs(settings, data, test)
    with reading.located(reading.has_y):
        fit, choice, has_logs = _fit(settings, data, out / folder.LOGS)
    columns = columns_state(reading.layout, format_of(settings))
    estimate = fit.estimate.with_record(
        settings=fit.settings | {"columns": columns}, warnings=tuple(map(reading.in_lines, fit.warnings))
    )
    fit = Fit(estimate, procedure_of(settings, data, fit))
    fit.save((new := results.new) / folder.FIT_FILE)
    (new / SETTINGS_FILE).write_bytes(as_toml(settings, out).encode())
    results.publish()
    if not has_logs:
        write_run(out / folder.LOGS, fit.estimate)

    say("Checking the fit, and drawing ...")
    no_refits = {"folds": 0} if fit.estimate.record.has(Code.INTERRUPTED) else {}
    try:
        report = report_of(fit, reading, data, settings | no_refits, test, choice)
    except BaseException:
        say(f"The report was not finished, but the fit is saved. To try again: fmvi report {shlex.quote(str(out))}")
        raise
    (new / folder.REPORT_FILE).write_bytes(report.html().encode())
    listings = [listing for section in report.sections for listing in section.listings]
    pictures = [picture for section in report.sections for picture in section.pictures]
    tables = {folder.CLASSES_FILE: class_table(fit, reading)}
    for stem, listing in zip(folder.file_names(part.name for part in listings), listings, strict=True):
        tables[f"{folder.TABLES}/{stem}.csv"] = listing.table
    for name, table in tables.items():
        with (new / name).open("wb") as file:
            write_csv(table, file, settings.get("verbatim", False))
    for stem, picture in zip(folder.file_names(part.name for part in pictures), pictures, strict=True):
        (new / folder.FIGURES / f"{stem}.svg").write_bytes(picture.svg)
    results.publish()
    return report


def _check_the_reports_needs(settings: Settings, data: Data, test: Data | None) -> None:
    """Raise now for what would otherwise be found only after the fit."""
    from fmvi.cli.modelling import model_of
    from fmvi.cli.reporting import refuse_idle_threshold
    from fmvi.model.checks import check_subjects
    from fmvi.model.definition import MAX_CLASSES

    as_vector(settings.get("threshold", []), "--threshold")
    model = model_of(settings, data)
    refuse_idle_threshold(settings, [response.family for response in model.responses([*data.outcomes]).values()])
    if test is not None and not model.needs_records and not has_records_or_events(test):
        try:
            check_subjects(test, model.make_family(), MAX_CLASSES)
        except InputError as error:
            raise InputError(f"In the test set: {error}") from error


def _fit(settings: Settings, data: Data, logs: Path) -> tuple["Fit", "Choice | ModelChoice | None", bool]:
    """Return the fit, how it was chosen if it was, and whether it logged its training."""
    from fmvi.cli.modelling import fit_options, model_of
    from fmvi.results.fit import Fit
    from fmvi.selection.model_choice import choose_model
    from fmvi.selection.n_classes import choose_classes

    model, options = model_of(settings, data), fit_options(settings)
    if "max_classes" in settings and settings.get("classes") != "auto" and not settings.get("choose_model"):
        raise InputError("--max-classes goes with --classes auto, or with --choose-model.")
    if settings.get("choose_model") and settings.keys() & {"classes", "variance"}:
        raise InputError("--choose-model chooses the classes and their variances. Leave out --classes and --variance.")
    say(f"Fitting {len(data.subject_ids):,} subjects ...")
    method, has_logs = options.get("method", "auto"), False
    choice: Choice | ModelChoice | None = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        if settings.get("choose_model") or settings.get("classes") == "auto":
            choose: Any = choose_model if settings.get("choose_model") else choose_classes
            choice = choose(model, data, settings.get("max_classes", 5), **options)
            fit = choice.fit
        else:
            has_logs = method == "svi" or (method == "auto" and len(data) > SVI_FROM)
            fit = model.fit(data, log_dir=logs if has_logs else None, **options)
    if fit.estimate.record.has(Code.INTERRUPTED):
        say("Interrupted. The fit so far will be saved. Press Ctrl-C again to leave with nothing.")
    notes = tuple(cast(FitWarning, warning.message).args[0] for warning in caught if warning.category is FitWarning)
    return Fit(fit.estimate.with_record(warnings=notes), fit.procedure), choice, has_logs
