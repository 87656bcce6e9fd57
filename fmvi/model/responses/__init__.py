"""The likelihood of all that was observed of a subject: a list of responses, of which a single y is the simplest."""

from fmvi.model.responses.outcome import Outcome
from fmvi.model.responses.responses import Responses

__all__ = ["Outcome", "Responses"]
