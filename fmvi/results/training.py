"""What a fit remembers of its training sample while it is in memory. None of it is saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fmvi.data.data import Data
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification


@dataclass(frozen=True)
class Training:
    """The model and the rows that a fit was made from.

    Attributes:
        refit: fits other data in the same way.
    """

    specification: Specification
    rows: Rows
    refit: Callable[[Data], Any]
