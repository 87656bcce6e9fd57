"""The `fmvi` command. Results go to standard output, progress to standard error, and bad input exits with 2."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import click

from fmvi._utils.advice import spelled
from fmvi._utils.errors import InputError
from fmvi._utils.idle import refuse_idle
from fmvi._utils.version import __version__
from fmvi._utils.writing import atomically, require_writable
from fmvi.cli import flags
from fmvi.cli.messages import as_flag, give_up_output, print_table, say

PATH = click.Path(path_type=Path)
# The tables of `fmvi summary`, with the flags that each takes.
TABLES = {
    "parameters": {"level", "hpd", "reference"},
    "odds-ratios": {"level"},
    "importance": {"level", "part"},
    "tests": {"part"},
    "stretches": {"level", "part"},
    "weights": {"level", "part", "reference"},
    "regions": {"level", "part", "reference"},
}
form_flag = click.option(
    "--format", "form", type=click.Choice(["csv", "table"]), help="The default is a table in a terminal, and else CSV."
)


class BadInput(click.ClickException):
    """A short message with no traceback."""

    exit_code = 2


class Commands(click.Group):
    """Turns faults in the input or the file system into `BadInput`."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with spelled(as_flag):
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            give_up_output()
            raise BadInput(str(error)) from error
        except MemoryError as error:
            raise BadInput("Memory ran out. Use --cache-dir, or fewer subjects, curves or classes.") from error


@click.group(cls=Commands)
@click.version_option(__version__, prog_name="fmvi")
def main() -> None:
    """Find hidden groups in an outcome, and the curves that predict them."""


@main.command(cls=flags.Headed)
@click.argument("data", required=False)
@click.option("--out", metavar="FOLDER", help="For the report, the fit, its tables and figures. The default is run.")
@click.option(
    "--config", type=PATH, metavar="FILE", help="Settings in TOML, such as an earlier run's. Flags overrule it."
)
@flags.overwrite_flag
@flags.verbatim_flag
@flags.column_flags
@flags.model_flags
@flags.report_flags
@flags.format_flags
@flags.engine_flags
def fit(config: Path | None, overwrite: bool, **values: Any) -> None:
    """Fit a table, and write a report.

    DATA is text, a workbook, Parquet, or a file of SPSS, Stata, SAS, R, NumPy or MATLAB. fmvi inspect shows what is in
    it.

    \b
    fmvi fit cows.csv --y days --family zimp --scalar parity --curve 'milk=milk_*'
    fmvi fit cows.csv --id cow --y days --long-curve 'milk=milkings.csv:day:kg'
    """
    from fmvi.cli.fitting import run_fit
    from fmvi.cli.settings import settings_of

    with settings_of(config, values, fit) as settings:
        run_fit(settings, overwrite)


@main.command(cls=flags.Headed, params=[flags.quietly(parameter) for parameter in fit.params])
def inspect(config: Path | None, overwrite: bool, **values: Any) -> None:
    """Show what is in a table, and suggest how to fit it.

    With any of fit's flags that name columns, show what fit would read: the subjects, each curve's times and gaps, and
    the first values. Nothing is fitted or written.
    """
    from fmvi.cli.inspecting import run_inspect
    from fmvi.cli.settings import settings_of

    with settings_of(config, values, fit) as settings:
        run_inspect(settings)


@main.command(cls=flags.Headed)
@click.argument("saved", metavar="FIT", type=PATH)
@click.argument("data")
@click.option("--out", type=PATH, metavar="FILE", help="Write there, and not to standard output.")
@click.option("--intervals", is_flag=True, help="Add 95% credible limits of the probabilities.")
@click.option("--response", is_flag=True, help="Add the response's predicted mean and median, and 95% limits for it.")
@click.option("--distances", is_flag=True, help="Print instead how unlike the training curves each subject's are.")
@flags.overwrite_flag
@flags.verbatim_flag
@flags.column_flags
@flags.format_flags
def predict(
    saved: Path,
    out: Path | None,
    intervals: bool,
    response: bool,
    distances: bool,
    overwrite: bool,
    verbatim: bool,
    **values: Any,
) -> None:
    """Classify the subjects of a table, as CSV.

    FIT is a run's folder or a .fmvi file. Columns are found by the names that they had in training, unless flags say
    otherwise. p_0, … and class come from the covariates alone. Where the response is given, r_0, … and class_given_y
    use it too.
    """
    _check_target(out, overwrite, [saved, Path(values["data"])])
    from fmvi.cli.predicting import load_fit, predictions
    from fmvi.cli.settings import given
    from fmvi.tables.export import write_csv

    table = predictions(load_fit(saved), given(values), intervals, response, distances)
    if out is None:
        print_table(table, "csv", verbatim)
    else:
        with atomically(out, "the predictions") as file:
            write_csv(table, file, verbatim)


@main.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option(
    "--table",
    type=click.Choice([*TABLES]),
    default="parameters",
    show_default=True,
)
@click.option("--level", default=0.95, show_default=True, help="Of the credible intervals.")
@click.option("--hpd", is_flag=True, help="Give parameters the shortest intervals.")
@click.option("--reference", default=0, show_default=True, help="The class that the others are compared with.")
@click.option(
    "--part",
    metavar="PART",
    help="Where the covariates act: gate (the default, if there is one), mean, or mean:OUTCOME.",
)
@form_flag
@flags.verbatim_flag
def summary(
    saved: Path, table: str, level: float, hpd: bool, reference: int, part: str | None, form: str | None, verbatim: bool
) -> None:
    """Print a fit's parameters, which covariates matter and where, or its weight functions."""
    of_other_tables = set().union(*TABLES.values()) - TABLES[table]
    _refuse_if_given(of_other_tables, f"It is not for --table {table}.")
    from fmvi.cli.predicting import load_fit
    from fmvi.inference.evidence.stretches import has_stretches
    from fmvi.report.covariate_sections import stacked
    from fmvi.results.parts import part_of, parts_of

    fitted = load_fit(saved)
    say(*(f"Warning: {warning}" for warning in fitted.warnings))
    part = part or next(iter(parts_of(fitted.estimate)), "gate")
    if table == "parameters":
        frame = fitted.summary(level, "hpd" if hpd else "central", reference=reference).rename_axis("parameter")
    elif table == "odds-ratios":
        frame = fitted.odds_ratios(level)
    elif table in ("importance", "tests"):
        frame = fitted.tests(part=part) if table == "tests" else fitted.importance(level=level, part=part)
        frame = frame.rename_axis("covariate")
    else:
        has = {"regions": lambda _: True, "weights": lambda term: term.symbol == "w", "stretches": has_stretches}[table]
        names = [name for name, term in part_of(fitted.estimate, part).design.functions.items() if has(term)]
        if not names:
            raise InputError(f"The fit has no curve with {table}.")
        options = {"level": level, "part": part} | ({} if table == "stretches" else {"reference": reference})
        frame = stacked(fitted, "weight_function" if table == "weights" else table, names, **options)
    print_table(frame, form, verbatim)


@main.command(cls=flags.Headed)
@click.argument("saved", metavar="FIT", type=PATH)
@click.argument("data", required=False)
@click.option("--out", type=PATH, default="report.html", metavar="FILE", show_default=True)
@flags.overwrite_flag
@flags.report_flags
@flags.column_flags
@click.option("--skip-missing-y", is_flag=True, help="Leave out the subjects that have no response.")
@flags.format_flags
def report(saved: Path, out: Path, overwrite: bool, **values: Any) -> None:
    """Write the report of a saved fit.

    DATA is the table that it was fitted to. A run's folder knows that already.
    """
    _check_target(out, overwrite, [saved, Path(values["data"] or saved)])
    from fmvi.cli.inputs import read_test_set
    from fmvi.cli.reporting import refuse_idle_threshold, report_of
    from fmvi.cli.runs import SavedRun
    from fmvi.cli.settings import given

    run = SavedRun.open(saved, given(values), fit)
    outcomes = run.fit.settings.get("outcomes", [["y", run.fit.settings["family"]]])
    refuse_idle_threshold(given(values), [family for _, family in outcomes])
    html = report_of(*run, read_test_set(run.reading, run.settings)).html()
    with atomically(out, "the report") as file:
        file.write(html.encode())
    say(f"Report: {out}", err=False)


@main.command(cls=flags.Headed)
@click.argument("runs", nargs=-1, required=True, type=PATH)
@click.option("--test", metavar="FILE", help="Score them on these new subjects, and not on their own.")
@click.option(
    "--method",
    type=click.Choice(["auto", "loo", "cv"]),
    default="auto",
    show_default=True,
    help="Importance sampling or cross-validation. auto takes the first where it is reliable.",
)
@click.option("--folds", default=5, show_default=True)
@click.option("--seed", default=0, show_default=True)
@form_flag
@flags.verbatim_flag
@flags.column_flags
@flags.format_flags
def compare(
    runs: tuple[Path, ...],
    test: str | None,
    method: str,
    folds: int,
    seed: int,
    form: str | None,
    verbatim: bool,
    **values: Any,
) -> None:
    """Rank runs by how well they predict responses that they have not seen.

    elpd is the total held-out log density, and difference is the gap to the best. A gap within two of its standard
    errors is a tie.
    """
    if test is not None:
        _refuse_if_given(["method", "folds", "seed"], "The runs are scored on the subjects of --test.")
    elif method == "loo":
        _refuse_if_given(["folds"], "--method loo leaves out one subject at a time.")
    from fmvi.cli.runs import SavedRun, compare_runs
    from fmvi.cli.settings import given

    opened = {str(run): SavedRun.open(run, given(values | {"data": test}), fit) for run in runs}
    print_table(compare_runs(opened, method if test is None else "test", folds, seed), form, verbatim)


@main.command()
@click.argument("name", type=click.Choice(["cows", "depression", "eeg", "geyser", "meats", "spectrometer", "trial"]))
@click.option("--out", type=PATH, default=".", metavar="FOLDER", show_default=True)
@flags.overwrite_flag
def example(name: str, out: Path, overwrite: bool) -> None:
    """Write the tables of a tutorial. The cows, the EEG and the trial are simulated, and the others are real."""
    from fmvi.cli.samples import SAMPLES
    from fmvi.tables.export import write_csv

    tables = SAMPLES[name]()
    for title in tables:
        _check_target(out / title, overwrite, [])
    for title, table in tables.items():
        with atomically(out / title, "the table") as file:
            file.write(table) if isinstance(table, bytes) else write_csv(table, file)
        say(str(out / title), err=False)


@main.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/demo",
    show_default=True,
    help="Folder for the fit, the picture and the TensorBoard logs.",
)
def demo(out: Path) -> None:
    """Fit a third of a million New York flights, and show which weather delays them."""
    from fmvi.cli.flights import run_demo

    run_demo(out)


def _refuse_if_given(names: Collection[str], reason: str) -> None:
    """Refuse those of the running command's flags that are not at their defaults."""
    context = click.get_current_context()
    for flag in context.command.params:
        if flag.name in names and context.params[flag.name] and context.params[flag.name] != flag.default:
            refuse_idle(flag.name, reason)


def _check_target(out: Path | None, overwrite: bool, inputs: list[Path]) -> None:
    if out is None:
        return
    if out.resolve() in [file.resolve() for file in inputs]:
        raise InputError(f"The result would replace {out}, which is an input. Choose another --out.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already. Choose another --out, or pass --overwrite.")
    require_writable(out.parent, out.name)
