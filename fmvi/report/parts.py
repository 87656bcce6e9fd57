"""What a report is made of: sections of pictures and tables."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fmvi.results.printing import number

MOST_ROWS = 40
MOST_FUNCTIONS = 16
MOST_PANELS = 24  # in a section
POINTS_AN_INCH = 72  # which an SVG is laid out in
STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "svg.fonttype": "none",  # the reader's fonts then draw every script
    "svg.hashsalt": "fmvi",
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


@dataclass(frozen=True)
class Picture:
    """An SVG, with what it shows in words."""

    name: str
    svg: bytes

    @classmethod
    def of(cls, name: str, draw: Callable[[Axes], object], size: tuple[float, float] = (3.7, 3.0)) -> "Picture":
        """Draw one plot on a figure of its own, in inches."""
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently does not support|constrained_layout")
            figure, svg = Figure(size, dpi=POINTS_AN_INCH, layout=(layout := ConstrainedLayoutEngine())), io.BytesIO()
            FigureCanvasSVG(figure)
            draw(figure.add_subplot())
            # Left to savefig, the layout would cost a whole second drawing.
            layout.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(svg, format="svg", dpi=110, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return cls(name, svg.getvalue())


@dataclass(frozen=True)
class Listing:
    """A table, with its caption. One that has none is written as a file, and is not on the page."""

    name: str
    table: pd.DataFrame
    caption: str | None = None

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings and the first rows, as text."""
        table = self.table.head(MOST_ROWS)
        table = table if table.index.name is None else table.reset_index()
        columns = [[_text(cell) for cell in table[name]] for name in table]
        return [str(name).replace("_", " ").replace("cls", "class") for name in table], [
            *map(list, zip(*columns, strict=True))
        ]

    @property
    def note(self) -> str:
        """The caption, and whether rows were left out."""
        return f"{self.caption}" + (
            f" These are the first {MOST_ROWS} of {len(self.table):,} rows." if len(self.table) > MOST_ROWS else ""
        )


@dataclass(frozen=True)
class Section:
    """A heading, how to read what follows, and what follows."""

    title: str
    text: str
    pictures: list[Picture] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    small_pictures: bool = False


def left_out(count: int, most: int) -> str:
    """Return a sentence to end a section's text with, if it draws only some of its pictures."""
    return f" Only the first {most} of {count:,} are drawn." if count > most else ""


def _text(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    return number(float(cell), 4) if isinstance(cell, float | np.floating) else str(cell)
