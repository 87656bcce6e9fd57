"""What a fit remembers of its training sample while it is in memory. None of it is saved."""

from dataclasses import dataclass

from fmvi.model.rows import Rows
from fmvi.model.specification import Specification


@dataclass(frozen=True)
class Training:
    """The model and the rows that a fit was made from."""

    specification: Specification
    rows: Rows
