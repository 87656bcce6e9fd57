"""Which rows of a table belong to which subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.cells.categories import match, read_ids
from fmvi.tables.cells.spelling import key_of
from fmvi.tables.cells.table import Column, Table

STRANGER, NO_ID = -1, -2
SHOWN = 6  # ids, in a message


class Subjects:
    """One for each row, or if the table `is_long`, one for each id.

    Attributes:
        rows: (n,) each subject's first row.
        ids: (n,) as written, if there is an id column.
        repeated_id: where an id first repeats, if any does.
    """

    def __init__(self, table: Table, id_column: str | None, is_long: bool, is_joined: bool) -> None:
        self.table, self.rows = table, np.arange(len(table))
        self.ids: np.ndarray | None = None
        self.repeated_id: str | None = None
        self._owners: np.ndarray | None = None
        self._joins: dict[tuple[Table, int], np.ndarray] = {}
        if id_column is None:
            return
        column = table.column(id_column)
        codes, ids = _ids_of_blocks(column) if is_long else read_ids(column)
        if (is_long or is_joined) and (codes < 0).any():
            raise column.fault(codes < 0, "but a curve finds its subjects by their ids. Fill it in.")
        if is_long:
            self._owners = self._merged(codes, ids)
            self.rows = np.unique(self._owners, return_index=True)[1]
        elif (repeats := pd.Series(codes).duplicated().to_numpy() & (codes >= 0)).any():
            fault = column.fault(repeats, "as an earlier row does.")
            if is_joined:
                raise InputError(
                    f"{fault} Give each subject one row and one id. "
                    f"Name what repeated visits share with {Remedy('groups')}."
                )
            self.repeated_id = str(fault)
        self.ids = np.array([*ids, ""], dtype=object)[codes[self.rows]]

    def __len__(self) -> int:
        return len(self.rows)

    def owners_of(self, column: Column) -> np.ndarray:
        """Return the subject of each row of a table, by its id column: `STRANGER` for another id, or `NO_ID`."""
        if column.table is self.table and self._owners is not None:
            return self._owners
        if (key := (column.table, column.position)) not in self._joins:
            codes, ids = _ids_of_blocks(column)
            notes = (
                column.table.notes if column.table.files is None else []
            )  # a folder's ids were noted as it was opened
            self._joins[key] = np.append(self.partners(ids, column.table.name, notes), NO_ID)[codes]
        return self._joins[key]

    def find(self, ids: Sequence[str]) -> np.ndarray:
        """Return the subject of each id, or `STRANGER`."""
        assert self.ids is not None
        return match(ids, list(self.ids), self.table.form.keep_case)

    def partners(self, ids: Sequence[str], source: str, notes: list[str]) -> np.ndarray:
        """Return `find`, and note the ids on either side that have no partner."""
        assert self.ids is not None
        owners, own = self.find(ids), self.table.name
        if not (owners >= 0).any():
            raise InputError(
                f"No id in {source} is an id in {own}. The first has {listed(ids, SHOWN) or 'none'}, and the second "
                f"{listed(list(self.ids), SHOWN)}. Check that the files belong together, and name the right ones."
            )
        if strangers := [*dict.fromkeys(ids[place] for place in np.flatnonzero(owners < 0).tolist())]:
            notes.append(f"Part of {source} was not used, because {own} lacks the ids {listed(strangers, SHOWN)}.")
        if lone := list(np.delete(self.ids, owners[owners >= 0])):
            notes.append(
                f"{source} lacks the ids {listed(lone, SHOWN)} of {own}, so those subjects have no curve from it. "
                "Check their spelling."
            )
        return owners

    def each(self, values: np.ndarray, column: Column) -> np.ndarray:
        """Return each subject's value, which its rows must agree on where they are not NaN."""
        if self._owners is None:
            return values
        given, own = np.flatnonzero(~np.isnan(values)), np.full(len(self), np.nan)
        owners, first = np.unique(self._owners[given], return_index=True)
        own[owners] = values[given[first]]
        if (differs := ~np.isnan(values) & (values != own[self._owners])).any():
            raise column.fault(differs, "but an earlier row of that subject holds another value. Make them agree.")
        return own

    def each_category(self, values: pd.Categorical, column: Column) -> pd.Categorical:
        """Return `each` for categories."""
        codes = self.each(np.where(values.codes < 0, np.nan, values.codes), column)
        return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), values.categories)

    def _merged(self, codes: np.ndarray, ids: list[str]) -> np.ndarray:
        """Return the rows' subjects, with ids that differ only in case or leading zeros as one."""
        if self.table.form.keep_case:
            return codes
        owners, _ = pd.factorize(np.array([key_of(text) for text in ids], dtype=object))
        if (again := pd.Series(owners).duplicated().to_numpy()).any():
            first, second = ids[int((owners == owners[again][0]).argmax())], ids[int(again.argmax())]
            self.table.notes.append(
                f"The ids {first!r} and {second!r} were read as one subject. If they are two, "
                f"pass {Remedy('keep_case', True)}."
            )
        return owners[codes]


def _ids_of_blocks(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return `read_ids`. If each id is written once, and most have empty cells below them, those get it too."""
    codes, ids = read_ids(column)
    starts = np.flatnonzero(codes >= 0)
    if len(starts) > len(ids) or 2 * (np.diff(starts, append=len(codes)) > 1).sum() <= len(starts):
        return codes, ids
    column.table.notes.append(
        f"Each id in column {column.name!r} of {column.table.name} is written once, so it was given to the empty cells "
        "below it too. If that is wrong, fill them in."
    )
    return np.maximum.accumulate(codes), ids
