"""Put the measurements of a subject's curves on one axis of time."""

from collections.abc import Mapping

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.points import Points
from fmvi.tables.assembly.curves import Measured
from fmvi.tables.assembly.layout import Layout
from fmvi.tables.assembly.origins import FIRST, since, stated_origin, usual_origin
from fmvi.tables.assembly.subjects import Subjects
from fmvi.tables.cells.times import Times, read_joined_times, time_columns

SERIAL_DATES = (30_000, 55_000)  # the years 1982 to 2050, as spreadsheets number their days


class Timeline:
    """Counts each curve's times from its origin. Curves whose times are of one kind share that."""

    def __init__(self, measured: Mapping[str, Measured], layout: Layout, subjects: Subjects) -> None:
        self.measured, self.layout, self.subjects = measured, layout, subjects

    def elapsed(self, name: str) -> tuple[Measured, str | None]:
        """Return a curve's measurements at their times since the origin, and that origin if there is one."""
        own, origin, what = self.measured[name], self.layout.origins.get(name), f"curve {name!r}"
        if not own.times.values.size or (own.owners is None and own.times.kind == "number"):
            return own, origin if own.owners is not None else None
        is_column = origin is not None and origin != FIRST and self._is_column(origin)
        if own.owners is None and (origin == FIRST or is_column):
            own, origin = (_as_long(own), origin) if self._is_personal(name, str(origin)) else (own, None)
        if origin is None:
            starts = [usual_origin(peer.times, _owners(peer), f"curve {other!r}") for other, peer in self._peers(name)]
            if (origin := min(filter(None, starts), default=None)) is None:
                _note_serial_dates(name, own)
                return own, None
            zero = stated_origin(origin, None)
        elif origin == FIRST:
            zero = Times(self._firsts(name)[_owners(own)], own.times.kind)
        elif is_column:
            zero = self._of_column(origin, _owners(own), what)
        else:
            zero = stated_origin(origin, self.subjects.table.form.date_order, self.subjects.table.form.time_zone)
        return own._replace(times=Times(since(own.times, zero, what), "number")), origin

    def _peers(self, name: str) -> list[tuple[str, Measured]]:
        """Return the curves on its axis. Plain numbers that lie far apart, as days and wavelengths do, are on two."""
        own, origins = self.measured[name], self.layout.origins
        if self.layout.plain_times or (own.times.kind == "number" and name not in origins):
            return [(name, own)]
        return [
            (other, peer)
            for other, peer in self.measured.items()
            if peer.times.values.size
            and (peer.times.kind, origins.get(other)) == (own.times.kind, origins.get(name))
            and (
                own.times.kind != "number"
                or (peer.owners is not None and _are_near(own.times.values, peer.times.values))
            )
        ]

    def _is_column(self, origin: str) -> bool:
        table = self.subjects.table
        return table.has(origin) or ("+" in origin and all(map(table.has, origin.split("+", 1))))

    def _is_personal(self, name: str, origin: str) -> bool:
        """Say whether times that all subjects share must be counted from an origin of each one's own."""
        if self.layout.plain_times:
            return False
        if origin == FIRST:
            return any(peer.owners is not None for _, peer in self._peers(name))
        return read_joined_times(*time_columns(self.subjects.table, origin)).kind == self.measured[name].times.kind

    def _firsts(self, name: str) -> np.ndarray:
        firsts = np.full(len(self.subjects), np.inf)
        for other, peer in self._peers(name):
            if peer.times.kind == "clock":
                usual_origin(peer.times, _owners(peer), f"curve {other!r}")
            long = peer if peer.owners is not None else _as_long(peer)
            np.minimum.at(firsts, _owners(long), long.times.values)
        return firsts

    def _of_column(self, origin: str, owners: np.ndarray, what: str) -> Times:
        columns = time_columns(self.subjects.table, origin)
        zeros = read_joined_times(*columns)
        own = self.subjects.each(zeros.values, columns[0])[owners]
        if np.isnan(own).any():
            row = int(self.subjects.rows[owners[np.isnan(own)][0]])
            raise columns[-1].fault(row, f"but {what} counts from it. Fill it in.")
        return zeros._replace(values=own)


def curves_from(name: str, measured: Measured, n: int) -> Curves:
    """Return the curves of n subjects."""
    table, (t, _), values, owners, _, about_repeats = measured
    if owners is None:
        return Curves(values, t)
    points = Points.gather(owners, t, values, n)
    if repeats := len(t) - len(points.times):
        table.notes.append(
            f"{repeats:,} measurements of {name!r} repeat a subject's time, and were averaged."
            + (about_repeats or " If a date and a time are in two columns, name both, as 'Date+Time'.")
        )
    return RaggedCurves(points)


def _owners(measured: Measured) -> np.ndarray:
    return np.zeros(len(measured.times.values), dtype=int) if measured.owners is None else measured.owners


def _as_long(shared: Measured) -> Measured:
    owners, places = np.nonzero(~np.isnan(shared.values))
    times = shared.times._replace(values=shared.times.values[places])
    return Measured(shared.table, times, shared.values[owners, places], owners)


def _are_near(first: np.ndarray, second: np.ndarray) -> bool:
    return max(first.min(), second.min()) - min(first.max(), second.max()) <= max(np.ptp(first), np.ptp(second))


def _note_serial_dates(name: str, measured: Measured) -> None:
    t = measured.times.values
    if SERIAL_DATES[0] < t.min() and t.max() < min(SERIAL_DATES[1], t.min() + 5000):
        measured.table.notes.append(
            f"The times of {name!r}, such as {t[0]:g}, were read as plain numbers. If they are a spreadsheet's dates, "
            f"say where t is zero, such as {Remedy('time_origin', 'first')}."
        )
