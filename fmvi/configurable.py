"""A Lightning module whose arguments are all plain values, so that `LightningCLI` can make it from flags or YAML."""

from typing import Any

import torch

from fmvi.inference.options import Options
from fmvi.mixture import Mixture
from fmvi.model.assembly import assemble
from fmvi.model.layout import Layout
from fmvi.problem import Problem
from fmvi.results.fit import Fit
from fmvi.tables.readers import read_data
from fmvi.trainers.mixture_module import MixtureModule


class ConfigurableModule(MixtureModule):
    """Reads a table and trains a mixture of it. It needs no `LightningDataModule`.

    Args:
        data: the file of the training subjects.
        y: the column of the response.
        scalars: columns, as for `read_data`.
        curves: a pattern of columns for each curve's name.
        groups: the column of any groups.
        validation: a file of held-out subjects.
        family: as for `Mixture`.
        n_classes: as for `Mixture`.
        link: as for `Mixture`.
        prior: as for `Mixture`.
        variance: as for `Mixture`.
        regress: as for `Mixture`.
        batch_size: as for `Mixture.fit`.
        seed: as for `Mixture.fit`.
        save_to: a file that the fit is saved to when training ends.
    """

    def __init__(
        self,
        data: str,
        y: str,
        scalars: list[str] | None = None,
        curves: dict[str, str] | None = None,
        groups: str | None = None,
        validation: str | None = None,
        family: str = "normal",
        n_classes: int | None = None,
        link: str = "logit",
        prior: str = "adaptive",
        variance: str = "shared",
        regress: list[str] | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        save_to: str | None = None,
    ) -> None:
        model = Mixture(family, n_classes, link, prior, variance=variance, regress=regress or ())
        held_out = None if validation is None else read_data(validation, y, scalars or (), curves)
        problem = assemble(model, read_data(data, y, scalars or (), curves, groups=groups), Layout(None))
        super().__init__(problem, Options(seed, batch_size=batch_size, validation=held_out))
        self.save_hyperparameters(logger=False)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = "cpu", **changes: Any
    ) -> "ConfigurableModule":
        """Read the table again, and return the module with a checkpoint's parameters."""
        checkpoint = torch.load(checkpoint_path, map_location, weights_only=True)
        arguments = {name: value for name, value in checkpoint["hyper_parameters"].items() if name[0] != "_"}
        module = cls(**arguments | changes)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    def to_fit(self) -> Fit:
        """Return the fit that training has reached."""
        return Problem(self.problem).to_fit(self)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        if self.hparams["save_to"] is not None and self.trainer.is_global_zero:
            self.to_fit().save(self.hparams["save_to"])
