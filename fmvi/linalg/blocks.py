"""The layout of a block-diagonal matrix."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor


@dataclass(frozen=True)
class Blocks:
    """Runs of neighbouring blocks of one width, as (count, width). A run is multiplied as one batch."""

    runs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, widths: Iterable[int]) -> "Blocks":
        """Return the runs of blocks with these widths."""
        return cls(tuple((len([*run]), width) for width, run in itertools.groupby(map(int, widths))))

    @cached_property
    def widths(self) -> list[int]:
        """Each block's width."""
        return [width for count, width in self.runs for _ in range(count)]

    def holding(self, first: int, last: int) -> tuple[int, int, int] | None:
        """Return the run, the block in it, and that block's first column, if one block holds both these columns."""
        start = 0
        for run, (count, width) in enumerate(self.runs):
            if first < start + count * width:
                block = (first - start) // width
                return (run, block, start + block * width) if (last - start) // width == block else None
            start += count * width
        return None

    def vectors(self, values: Tensor) -> list[Tensor]:
        """Split (…, P) into each run's (…, count, width)."""
        parts = values.split([count * width for count, width in self.runs], dim=-1)
        return [part.unflatten(-1, run) for part, run in zip(parts, self.runs, strict=True)]

    def matrices(self, values: Tensor) -> list[Tensor]:
        """Split the blocks' entries, (classes, Σ width²), into each run's (classes, count, width, width)."""
        parts = values.split([count * width**2 for count, width in self.runs], dim=-1)
        return [part.unflatten(-1, (count, w, w)) for part, (count, w) in zip(parts, self.runs, strict=True)]
