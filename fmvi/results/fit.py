"""A fitted mixture."""

from collections import Counter
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fmvi.data.arrays import as_vector, locate
from fmvi.data.data import Data, response_of
from fmvi.design.design import Design
from fmvi.errors import InputError, look_up
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.results import archive
from fmvi.results.marginals import Marginals
from fmvi.results.mean_field import MeanFieldPosterior
from fmvi.results.posterior import Posterior, factors_from_state, factors_state
from fmvi.results.record import Record

POSTERIORS: dict[str, type[Posterior]] = {posterior.kind: posterior for posterior in (MeanFieldPosterior,)}

DEFAULT_POINTS = 101


class Fit:
    """A fitted mixture, made by `Mixture.fit` or `fmvi.load`. Classes are in the order of their means."""

    def __init__(self, design: Design, posterior: Posterior, record: Record) -> None:
        self._design = design
        self._posterior = posterior
        self._record = record

    @property
    def elbo(self) -> float:
        """The bound on the whole training sample's log evidence, in nats."""
        return self._record.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its criterion."""
        return self._record.converged

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step of training."""
        return self._record.history

    @property
    def warnings(self) -> list[str]:
        """The text of each `FitWarning` that fitting gave."""
        return list(self._record.warnings)

    @property
    def settings(self) -> dict[str, Any]:
        """The family, link, prior, method, seed and version that made the fit."""
        return dict(self._record.settings)

    @property
    def n_classes(self) -> int:
        """L, which counts a point mass."""
        return self._posterior.family.n_classes

    @property
    def class_shares(self) -> np.ndarray:
        """Each class's expected share of the training subjects, (L,)."""
        return self._record.class_sizes / self._record.class_sizes.sum()

    @property
    def curve_names(self) -> list[str]:
        """The curves that the gate uses."""
        return list(self._design.curves)

    def predict_proba(self, data: Data) -> np.ndarray:
        """Return class probabilities from the covariates alone, averaged over the posterior, (n, L)."""
        chunks = [self._posterior.log_gate(torch.from_numpy(x)) for _, x in self._design.chunks(data)]
        return torch.cat(chunks, dim=1).T.softmax(1).numpy()

    def responsibilities(self, data: Data) -> np.ndarray:
        """Return class probabilities given y as well, (n, L)."""
        return self._log_joint(data, "responsibilities").T.softmax(1).numpy()

    def log_likelihood(self, data: Data) -> np.ndarray:
        """Return each subject's log predictive density of y, in nats, (n,)."""
        return self._log_joint(data, "log_likelihood").logsumexp(0).numpy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean, sd and credible interval of the components' parameters and the scalars' coefficients.

        A coefficient such as `age[1]` is the change in the log odds of class 1 against class 0 for one unit of
        the scalar. The intercept is those log odds where every covariate is zero.
        """
        family = self._posterior.family
        tables = [
            _table(self._posterior.component_marginals(site), level, family.labels(site)) for site in family.parameters
        ]
        names, contrasts = self._design.scalar_contrasts()
        names = _distinct(names, reserved={parameter.label for parameter in family.parameters.values()})
        labels = [f"{name}[{cls}]" for cls in range(1, self.n_classes) for name in names]
        return pd.concat([*tables, _table(self._posterior.gate_marginals(contrasts), level, labels)])

    def weight_function(self, name: str, t: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return w(t) for each class but 0, with pointwise credible bands: t, cls, mean, lower, upper.

        ∫ w(t) X(t) dt is the curve's part of the log odds of class `cls` against class 0.

        Args:
            t: points within the curve's span. The default is 101 evenly spaced ones.
        """
        grid = look_up(self._design.curves, name, "curve").grid
        t = np.linspace(grid[0], grid[-1], DEFAULT_POINTS) if t is None else as_vector(np.atleast_1d(t), "t")
        marginals = self._posterior.gate_marginals(self._design.curve_contrasts(name, t))
        lower, upper = marginals.interval(level)
        classes = np.arange(1, self.n_classes)
        columns = {"t": np.tile(t, len(classes)), "cls": classes.repeat(len(t))}
        return pd.DataFrame(columns | {"mean": marginals.mean, "lower": lower, "upper": upper})

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, atomically. `fmvi.load` reads it."""
        posterior = self._posterior
        state = {
            "design": self._design.state(),
            "family": {"name": posterior.family.name, "priors": factors_state(posterior.family.priors)},
            "link": posterior.link.name,
            "posterior": {"kind": posterior.kind, "state": posterior.state()},
            "record": self._record.state(),
        }
        archive.write(path, state)

    def __repr__(self) -> str:
        subjects = round(self._record.class_sizes.sum())
        status = "converged" if self.converged else "not converged"
        return f"Fit({self._posterior.family.name}, {self.n_classes} classes, {subjects:,} subjects, {status})"

    def _log_joint(self, data: Data, purpose: str) -> Tensor:
        response = response_of(data, purpose)
        self._posterior.family.check_response(response)
        y = torch.tensor(response)
        chunks = [self._posterior.log_joint(torch.from_numpy(x), y[rows]) for rows, x in self._design.chunks(data)]
        log_joint = torch.cat(chunks, dim=1)
        impossible = ~log_joint.amax(0).isfinite().numpy()
        if impossible.any():
            raise InputError(f"y at {locate(impossible)} is so far from every class that its density is zero.")
        return log_joint


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote."""
    state = archive.read(path)
    try:
        family = FAMILIES[state["family"]["name"]](factors_from_state(state["family"]["priors"]))
        saved = state["posterior"]
        posterior = POSTERIORS[saved["kind"]].from_state(family, LINKS[state["link"]], saved["state"])
        return Fit(Design.from_state(state["design"]), posterior, Record.from_state(state["record"]))
    except archive.DAMAGE as error:
        raise archive.damaged(path, error) from error


def _table(marginals: Marginals, level: float, labels: list[str]) -> pd.DataFrame:
    lower, upper = marginals.interval(level)
    return pd.DataFrame({"mean": marginals.mean, "sd": marginals.sd, "lower": lower, "upper": upper}, index=labels)


def _distinct(names: list[str], reserved: set[str]) -> list[str]:
    """Prefix a scalar whose name is already taken, such as a heart `rate`."""
    taken = Counter(reserved)
    distinct = []
    for name in names:
        distinct.append("scalar:" * taken[name] + name)
        taken[name] += 1
    return distinct
