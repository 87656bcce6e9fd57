"""Links, which turn linear predictors into class probabilities."""

from fmvi.model.links.base import Link
from fmvi.model.links.logit import Logit

LINKS: dict[str, Link] = {link.name: link for link in (Logit(),)}
