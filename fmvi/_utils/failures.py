"""A check that fails becomes a warning, so that it never costs the fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from fmvi._utils.advice import Code, Diagnostic, Remedy

# The tests empty this, so that a fault in a check cannot hide behind its warning.
SURVIVED: tuple[type[Exception], ...] = (Exception,)


@contextmanager
def surviving(check: str, warnings: list[Diagnostic]) -> Iterator[None]:
    """Run a block. If it fails, go on after it, and add to the `warnings` that the `check` could not run."""
    try:
        yield
    except SURVIVED as error:
        found = (
            f"{check} could not run ({type(error).__name__}: {error}). The fit is kept, but lacks that check. "
            "Please report this. It may run for a fit with another "
        )
        warnings.append(Diagnostic(Code.CHECK_FAILED, found, Remedy("seed"), "."))
