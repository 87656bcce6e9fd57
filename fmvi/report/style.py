"""What all plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from fmvi.design.timing import broken
from fmvi.results.fit import Fit

# Okabe and Ito's colours, which the colour-blind can tell apart.
CLASS_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", ":", "-.")
OBSERVED = "#CCCCCC"
LONGEST_LABEL = 36
LONGEST_SENTENCE = 80  # of a label that is more than a name
LEGEND_INCHES = 0.48  # below the axes, which clears their ticks and label


def colour_of(cls: int) -> str:
    """Return a class's colour."""
    return CLASS_COLOURS[cls % len(CLASS_COLOURS)]


def line_of(cls: int) -> dict[str, Any]:
    """Return a class's colour, with dashes once the colours have run out."""
    return {"color": colour_of(cls), "linestyle": DASHES[cls // len(CLASS_COLOURS) % len(DASHES)]}


def plain(text: str, longest: int = LONGEST_LABEL) -> str:
    """Return a user's text as a label that is short, and is not taken for mathematics."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if len(text) > longest:
        text = f"{text[: longest - 1]}…"
    if text.startswith("_"):  # which would keep it out of a legend
        text = f" {text}"
    return text.replace("$", r"\$")


def finished(ax: Axes, **labels: str) -> Axes:
    """Label the axes, and drop their box."""
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_below(ax: Axes, columns: int = 3) -> None:
    """Put the legend under the axis label, where it hides no data."""
    below = ScaledTranslation(0, -LEGEND_INCHES, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + below,
        ncols=columns,
        frameon=False,
        fontsize="small",
        handlelength=1.4,
        columnspacing=1.0,
        borderaxespad=0.0,
    )


def sides(fit: Fit, cls: int) -> tuple[str, str]:
    """Return the classes whose odds a class's linear predictor raises, and the class that they are set against."""
    if fit.estimate.posterior.link.has_reference or fit.n_classes == 2:
        return f"class {cls}", "class 0"
    return f"class {cls}{' or above' if cls < fit.n_classes - 1 else ''}", f"class {cls - 1}"


def comparison(fit: Fit, cls: int) -> str:
    """Say what a class's linear predictor sets against what."""
    return " against ".join(sides(fit, cls))


def with_breaks(table: pd.DataFrame, argument: str, holes: np.ndarray) -> pd.DataFrame:
    """Return the numbers of a table of one function, with a row of NaN in each hole."""
    numbers = table.select_dtypes("number")
    t, values = broken(table[argument].to_numpy(), numbers.to_numpy(), holes)
    return pd.DataFrame(values, columns=numbers.columns).assign(**{argument: t})
