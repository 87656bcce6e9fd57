"""The flags of `fmvi fit`. Each is also a key of its settings file. Nothing heavy is imported here."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *names: Any, heading: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.heading = heading


class Headed(click.Command):
    """Lists its options under their headings."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a second column for a flag that takes one, since click would drop the first in silence."""
        given = self.make_parser(ctx).parse_args([*args])[2]
        for flag, count in Counter(given).items():
            if count > 1 and not flag.multiple and getattr(flag, "heading", "").startswith("Columns"):
                raise click.UsageError(f"{flag.opts[0]} is given {count} times, but takes one column. Keep one.", ctx)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                groups.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def quietly(parameter: click.Parameter) -> click.Parameter:
    """Return one of fit's parameters for another command, whose help lists only those that concern reading."""
    own = copy(parameter)
    if isinstance(own, click.Option):
        own.hidden = own.name != "config" and not getattr(own, "heading", "").startswith(("Columns", "How the file"))
    return own


def _group(heading: str, *flags: tuple[str, Any, str]) -> Decorator:
    """Each flag is its name and metavar, its type or a list of it if it may be repeated, and its help."""

    def add(command: Any) -> Any:
        for spelling, kind, text in reversed(flags):
            name, _, metavar = spelling.partition(" ")
            settings: dict[str, Any] = {"is_flag": True} if kind is bool else {"metavar": metavar, "type": kind}
            if isinstance(kind, list):
                settings |= {"type": kind[0], "multiple": True}
            command = click.option(name, cls=Flag, heading=heading, help=text, **settings)(command)
        return command

    return add


column_flags = _group(
    "Columns (repeat a flag for more)",
    ("--y COLUMN", [str], "The response. For several outcomes, repeat it, or give 'q_*' or 'q1..q9'."),
    ("--visits NAME=COLUMNS", [str], "In place of --y, an outcome with a column for each visit: 'bdi=bdi_*'."),
    ("--time NAME", str, "What to call the time of those visits, which their columns' names tell. The default is t."),
    ("--subjects COLUMN", str, "Rows that share it are one subject's visits, and have one class."),
    ("--event COLUMN[=VALUE]", str, "1 or yes where the event happened at the time y, or that value: 'vital=Dead'."),
    ("--censored COLUMN", str, "The opposite: 1 or yes where follow-up ended before the event."),
    ("--entry COLUMN", str, "When follow-up began, on the clock of y, if those with an earlier event were never seen."),
    ("--id COLUMN", str, "Names each subject."),
    ("--scalar COLUMN", [str], "A number, or text as categories. Several: 'lab_*' or 'age..height'."),
    ("--categorical COLUMN", [str], "A scalar whose values are categories, even if they are numbers."),
    (
        "--curve NAME=[FILE:]COLUMNS",
        [str],
        "A curve with a column for each time: 'milk=milk_*', 'nir=850..1050' or 'nir=spectra.csv:*'.",
    ),
    ("--curves [FILE:]TEMPLATE", [str], "Many such curves: '{name}_{t}'."),
    ("--grid [NAME=]TIMES", [str], "Their times, if the names do not tell: '850..1050', '0,45,60' or 'row 2'."),
    ("--column-curve NAME=FILE:T", [str], "A curve with a column for each subject, named by its id."),
    (
        "--long-curve NAME=FILE:T:VALUE",
        [str],
        "A curve with a row for each measurement. With no FILE:, it is in DATA. FILE may be 'sensor/*.csv', for a "
        "file named by each id, and T may be 'Date+Time'.",
    ),
    ("--split COLUMN", [str], "Make a curve for each of its values, such as each channel."),
    ("--average COLUMN", [str], "Average a subject's curves that differ only in it, as replicates."),
    ("--curve-id COLUMN", str, "What the curves' files call the id, if not what DATA does."),
    (
        "--time-origin WHEN",
        str,
        "Where t is zero: 'first' for each subject's first record, a column, or one date or time.",
    ),
    ("--groups COLUMN", str, "The herd, day or person. Subjects that share one are not taken as independent."),
    ("--weights COLUMN", str, "How many observed subjects each row holds."),
    ("--sampling-weights COLUMN", str, "A survey's: how many of the population each subject stands for."),
    ("--exposure COLUMN", str, "What each count's rate is multiplied by, or a binomial's number of trials."),
    ("--labels COLUMN", str, "The class's number, from 0, where it is known."),
)
format_flags = _group(
    "How the file was saved (found out if not given)",
    ("--encoding NAME", str, "Such as cp1250."),
    ("--separator CHARACTER", str, "One character, 'tab' or 'space'."),
    ("--decimal MARK", str, "'.' or ','."),
    ("--header-row N", int, "The line that names the columns, from 1."),
    ("--sheet NAME", str, "A sheet, a data frame, or one of a file's tables. Any file's name may also end in #NAME."),
    ("--na TEXT", [str], "Another mark of a missing value, such as -999."),
    ("--recode TEXT=VALUE", [str], "A value for text: 'Never=1', 'Low=40', 'Refused=NA', '<*=limit' or '<*=half'."),
    ("--comment MARK", str, "Pass over the rows that start with it."),
    ("--skip-rows N", [int], "A line of DATA to pass over, from 1."),
    ("--row-names", bool, "Each row starts with a name that the header has no cell for, as in R."),
    ("--date-order ORDER", str, "dmy or mdy."),
    ("--time-zone ZONE", str, "Put times that have a zone on its clock, such as UTC. By default each keeps its own."),
    ("--short-rows", bool, "Take the cells that a line lacks at its end as missing."),
    ("--keep-case", bool, "Tell apart categories and ids that differ only in letter case."),
)
model_flags = _group(
    "Model",
    (
        "--family [OUTCOME=]NAME",
        [str],
        "normal (the default) or student_t. For amounts: lognormal, gamma. For counts: poisson, negbin, binomial. "
        "With extra zeros: zimp, zinb, zero_gamma, zero_lognormal. For levels: categorical, ordinal. For times to an "
        "event: weibull, cure_weibull. An outcome may have its own options: 'fever=normal,regress=hour age'.",
    ),
    ("--classes N", str, "The number of classes, or 'auto' to choose it. The default is 2, and 3 for zimp."),
    (
        "--choose-model",
        bool,
        "Set one group, skewed or with a regression, against mixtures. Take the simplest good one.",
    ),
    ("--max-classes N", int, "The most that 'auto' or --choose-model tries. The default is 5."),
    ("--link NAME", str, "logit (the default), probit or cloglog."),
    ("--prior NAME[,KEY=VALUE]", str, "adaptive (the default), normal, student_t or cauchy: 'normal,scale=1'."),
    (
        "--term NAME=KIND[,KEY=VALUE]",
        [str],
        "linear, surface or patterns: 'milk=surface,n_basis=8'. For a scalar, smooth, random or categories: "
        "'herd=random', 'arm=categories,reference=placebo'. The other keys are n_basis_x, basis, knots (with spaces "
        "between), "
        "standardise, preprocess (likewise: 'snv d1'), span, time, fill_holes, by, period, n_components, "
        "n_kernels and seed. '*' names every curve. 'age:sex=interaction' and 'NAME=log_exposure' add a covariate.",
    ),
    ("--limits LOWER,UPPER", str, "A response at a limit stands for any beyond it. Either may be empty: ',60'."),
    ("--resolution STEP", float, "The step that the response was rounded to."),
    (
        "--truncated LEAST,MOST",
        str,
        "Subjects with other responses never reach the file: '1,' for counts with no zeros.",
    ),
    ("--random NAME", [str], "'intercept', or a scalar: each subject has a level, or a slope in it, of its own."),
    ("--random-covariance KIND", str, "Of those effects: shared (the default) or by_class."),
    ("--variance KIND", str, "shared (the default) or by_class."),
    ("--regress NAME", [str], "A scalar or a curve that shifts each class's mean. '*' is all."),
    ("--common NAME", [str], "A scalar that shifts every class's mean by the same slope."),
    ("--gate NAME", [str], "A covariate that drives the class probabilities. The default is all. '' is none."),
    ("--missing HOW", str, "For a missing scalar: indicator (the default), mean, impute or refuse."),
    ("--skip-missing-y", bool, "Fit without the subjects that have no response."),
    ("--parameter-prior ROW=MEAN,SD", [str], "For a row of the summary: 'mu[0]=0,2'."),
    (
        "--probability-prior AT:P:WORTH",
        [str],
        "Class probabilities at some scalars, worth so many subjects: 'age=60,sex=f:0.7,0.3:10'.",
    ),
    ("--family-option KEY=VALUE", [str], "'df=7' for student_t."),
)
engine_flags = _group(
    "Engine",
    ("--method NAME", str, "auto (the default), svi, cavi or gibbs."),
    ("--seed N", int, "The same seed gives the same fit. The default is 0."),
    ("--restarts N", int, "The most restarts to try."),
    ("--tolerance NATS", float, "Stop when this much of the ELBO is left to gain."),
    ("--batch-size N", int, "(SVI) The most subjects in a minibatch."),
    ("--minibatch-epochs N", int, "(SVI) Passes of minibatches before whole-sample steps."),
    ("--max-epochs N", int, "(SVI) The most passes."),
    ("--guide NAME", str, "(SVI) mean_field, blocks or joint_gaussian."),
    ("--bound NAME", str, "(SVI) paper or collapsed."),
    ("--accelerator NAME", str, "(SVI) Lightning's, such as cuda."),
    ("--precision NAME", str, "(SVI) 32-true, 64-true or bf16-mixed."),
    ("--cache-dir FOLDER", str, "Keep the projected curves on disk there."),
    ("--chains N", int, "(Gibbs) The default is 4."),
    ("--draws N", int, "(Gibbs) For each chain. The default is to go on until they converge."),
    ("--warmup N", int, "(Gibbs) The default is 500."),
)
report_flags = _group(
    "Report",
    ("--title TEXT", str, "Its heading."),
    ("--test FILE", str, "New subjects, with the same columns, to check the predictions on."),
    (
        "--folds N",
        click.IntRange(0),
        "Of the cross-validation that checks them otherwise. The default is 5, and 0 skips it.",
    ),
    ("--threshold Y", [float], "Check the share of responses above it."),
)
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
verbatim_flag = click.option(
    "--verbatim", is_flag=True, help="In CSV, put no apostrophe before text that a spreadsheet would run."
)
