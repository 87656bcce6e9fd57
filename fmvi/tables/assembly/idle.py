"""Refuse the options of reading that cannot apply to what was read.

An option that states a fact of the file, such as its mark of a missing value, applies even if no cell needs it.
"""

from collections.abc import Collection, Sequence

from fmvi._utils.advice import Remedy
from fmvi._utils.idle import refuse_idle
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.assembly.layout import ColumnCurve, LongCurve
from fmvi.tables.assembly.reading import Reading
from fmvi.tables.cells.numbers import is_number
from fmvi.tables.cells.table import Table


def refuse_idle_reading(reading: Reading, given: Collection[str], is_training: bool) -> None:
    """Check the options that the user has `given`. New subjects need not have the texts that are recoded."""
    refuse_idle_format(reading.tables, given)
    layout = reading.layout
    curves = layout.curves.values()
    reasons = {}
    if not layout.by_visit:
        reasons["time"] = f"It names the time of outcomes with a column for each visit. See {Remedy('regress')}."
    if not reading.covariates.curves:
        reasons["time_origin"] = "No curve is read."
    if not curves:
        reasons["date_order"] = reasons["time_zone"] = "Only the times of curves are read as dates."
    if not any(curve.path is not None and not isinstance(curve, ColumnCurve) for curve in curves):
        reasons["curve_id"] = "No curve is in a file of its own that has a column of ids."
    if not _has_replicates_to_average(reading):
        reasons["average"] = "No table of repeated curves has such a column."
    if layout.has_records:
        reasons["skip_missing_y"] = "With visits or named outcomes, a missing one is simply unobserved."
    for option, reason in reasons.items():
        if option in given:
            refuse_idle(option, reason)
    if is_training and "recode" in given:
        _check_rules(reading)


def refuse_idle_format(tables: Sequence[Table], given: Collection[str]) -> None:
    """Check those that say how a file was saved. The first table is the subjects' own."""
    reasons: dict[str, str] = {}
    if not any(table.unit == "line" for table in tables):
        reasons |= dict.fromkeys(("separator", "row_names", "short_rows"), "No file is text.")
    if all(table.unit == "cell" or table.kind == "Parquet" for table in tables):
        reasons["encoding"] = "Workbooks and Parquet files state their own."
    if tables[0].unit == "row":
        reasons["header_row"] = f"{tables[0].name} is neither text nor a workbook, and stores its columns' names."
    if not any(table.is_chosen for table in tables):
        reasons["sheet"] = "No file has sheets or several tables."
    if of_numbers := [rule for rule in tables[0].form.recode if is_number(rule.rpartition("=")[0])]:
        reasons["recode"] = (
            f"It gives values to text, but {of_numbers[0]!r} names a number. For a code of missing values, use "
            f"{Remedy('na')}, and for the code of an event, {Remedy('event', 'COLUMN=VALUE')}."
        )
    for option, reason in reasons.items():
        if option in given:
            refuse_idle(option, reason)


def _has_replicates_to_average(reading: Reading) -> bool:
    curves = reading.layout.curves.values()
    if any(isinstance(curve, ColumnCurve) for curve in curves):  # whose factors are rows of its header
        return True
    if not any(curve.path is not None or isinstance(curve, LongCurve) for curve in curves):
        return False
    names = [name for table in reading.tables for name in table.names]
    return all(any(map(fits_pattern(pattern), names)) for pattern in reading.layout.average)


def _check_rules(reading: Reading) -> None:
    """Some rule must be used. Others need not be, since a scale may have a level that nobody chose."""
    if any(table.is_recoded for table in reading.tables):
        return
    table = reading.tables[0]
    texts = listed([rule.rpartition("=")[0] for rule in table.form.recode])
    if reading.covariates.curves:  # whose instrument may just have stayed within its range this time
        table.notes.append(f"No reading is {texts}, so {Remedy('recode')} changed nothing. Check the spelling.")
    else:
        refuse_idle("recode", f"No outcome, event or column of numbers holds {texts}. Check the spelling.")
