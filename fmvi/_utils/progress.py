"""The progress bar of every engine."""

import sys
from typing import Any

DELAY = 2.0  # seconds: a fast fit shows no bar


def in_terminal() -> bool:
    """Say whether a person is watching standard error."""
    return sys.stderr is not None and sys.stderr.isatty()


def progress_bar(*steps: Any, **options: Any) -> Any:
    """Return a tqdm bar on standard error that appears late, and clears itself."""
    from tqdm import tqdm

    return tqdm(*steps, delay=DELAY, leave=False, **options)
