"""A mixture made concrete for one sample, for those who work with Pyro directly."""

from typing import TYPE_CHECKING

import numpy as np

from fmvi.data.data import Data
from fmvi.model.encoder import Encoder
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification

if TYPE_CHECKING:
    from fmvi.guides import MeanFieldGuide
    from fmvi.model.program import MixtureModel


class Problem:
    """The design rows of a sample, with its Pyro model and guide. `Mixture.prepare` makes one.

    Attributes:
        rows: what the model and the guide are called with. `rows[index]` is a minibatch.
    """

    def __init__(self, encoder: Encoder, specification: Specification, rows: Rows) -> None:
        self._encoder = encoder
        self._specification = specification
        self.rows = rows

    def model(self, *, ordered: bool = False) -> "MixtureModel":
        """Return the Pyro model. The ordered form, for `NUTS` and `Predictive`, keeps the classes sorted."""
        from fmvi.model.program import MixtureModel

        return MixtureModel(self._specification, ordered=ordered)

    def guide(self, *, collapsed: bool = False) -> "MeanFieldGuide":
        """Return a new mean-field guide, started from a rough cut of y into ordered classes.

        A collapsed guide leaves the class out, so that `TraceEnum_ELBO` sums it out inside the model.
        """
        from fmvi.guides import MeanFieldGuide
        from fmvi.model.splits import splits
        from fmvi.trainers.starts import start_from

        (classes,) = splits(self._specification, self.rows, 1, np.random.default_rng(0))
        start = start_from(self._specification, self.rows, classes)
        return MeanFieldGuide(self.model(), start, collapsed=collapsed)

    def rows_of(self, data: Data) -> Rows:
        """Return the rows of other subjects, scaled as the training sample was."""
        if getattr(data, "y", None) is not None:
            self._encoder.check_response(data, self._specification.family, "rows_of")
        return self._encoder.rows(data)
