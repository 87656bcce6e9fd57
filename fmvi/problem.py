"""A mixture made concrete for one sample, for those who work with Pyro directly."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from fmvi.data.data import Data
from fmvi.design.design import Design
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

    def __init__(self, design: Design, specification: Specification, rows: Rows) -> None:
        self._design = design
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

        assert self.rows.y is not None
        (classes,) = splits(self._specification.family, self.rows.y.numpy(), 1, np.random.default_rng(0))
        start = start_from(self._specification, self.rows, classes)
        return MeanFieldGuide(self.model(), start, collapsed=collapsed)

    def rows_of(self, data: Data) -> Rows:
        """Return the rows of other subjects, scaled as the training sample was."""
        x = torch.from_numpy(self._design.rows(data))
        if data.y is None:
            return Rows(x)
        self._specification.family.check_response(data.y)
        return Rows(x, torch.tensor(data.y))
