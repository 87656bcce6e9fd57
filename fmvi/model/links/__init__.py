"""Links, which turn linear predictors into class probabilities."""

from fmvi.model.links.base import Link
from fmvi.model.links.cloglog import ComplementaryLogLog
from fmvi.model.links.logit import Logit
from fmvi.model.links.probit import Probit

LINKS: dict[str, Link] = {link.name: link for link in (Logit(), Probit(), ComplementaryLogLog())}
