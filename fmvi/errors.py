"""The name under which tracebacks of earlier releases showed the error and the warning. Programs may import it."""

from fmvi._utils.errors import FitWarning, InputError

__all__ = ["FitWarning", "InputError"]
