"""The progress bar of every engine."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

Step = TypeVar("Step")

DELAY = 2.0  # seconds: a fast fit shows no bar


def in_terminal() -> bool:
    """Say whether a person is watching standard error."""
    return sys.stderr is not None and sys.stderr.isatty()


def progress_bar(*steps: Any, **options: Any) -> Any:
    """Return a tqdm bar on standard error that appears late, and clears itself."""
    from tqdm import tqdm

    return tqdm(*steps, delay=DELAY, leave=False, **options)


def progress(steps: Iterable[Step], what: str) -> Iterable[Step]:
    """Return the steps of some long work, with a bar if a person is watching."""
    return progress_bar(steps, desc=what) if in_terminal() else steps
