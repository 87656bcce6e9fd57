"""A fitted mixture."""

from collections import Counter
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fmvi.data.arrays import as_vector, locate
from fmvi.data.data import Data, response_of
from fmvi.design.design import Design
from fmvi.errors import InputError, look_up, whole_number
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.model.rows import Rows
from fmvi.results import archive
from fmvi.results.arviz import inference_data
from fmvi.results.importance import log_weights, pareto_k
from fmvi.results.marginals import Marginals, check_level
from fmvi.results.posterior import Posterior, factors_from_state, factors_state, merge_chains
from fmvi.results.record import Record
from fmvi.results.sampled import SampledPosterior, log_terms
from fmvi.results.training import Training
from fmvi.results.variational import VariationalPosterior

POSTERIORS: dict[str, type[Posterior]] = {
    posterior.kind: posterior for posterior in (VariationalPosterior, SampledPosterior)
}

DEFAULT_POINTS = 101
INTERVAL_DRAWS = 4000
DIAGNOSED_ON_SAVING = 50_000  # subjects: with more, saving does not wait for a Pareto k that nobody asked for
MAX_POINTWISE_VALUES = 2 * 10**8


class Fit:
    """A fitted mixture, made by `Mixture.fit` or `fmvi.load`. Classes are in the order of their means."""

    def __init__(self, design: Design, posterior: Posterior, record: Record, training: Training | None = None) -> None:
        self._design = design
        self._posterior = posterior
        self._record = record
        self._training = training

    @property
    def elbo(self) -> float:
        """The bound on the whole training sample's log evidence, in nats. A Gibbs fit gives that of its start."""
        return self._record.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its criterion."""
        return self._record.converged

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step of training, or each sweep of sampling."""
        return self._record.history

    @property
    def warnings(self) -> list[str]:
        """The text of each `FitWarning` that fitting gave."""
        return list(self._record.warnings)

    @property
    def diagnostics(self) -> dict[str, float]:
        """`pareto_k` for a variational fit, or the largest `r_hat` and the smallest `ess` for Gibbs.

        Below 0.7, `pareto_k` says that the approximation is near the exact joint posterior. It takes a pass over
        the training sample for each of 1,000 draws, so it is computed on first use.
        """
        posterior, training = self._posterior, self._training
        if not self._record.diagnostics and training is not None and isinstance(posterior, VariationalPosterior):
            weights = log_weights(training.specification, posterior, training.rows)
            self._record = replace(self._record, diagnostics={"pareto_k": pareto_k(weights)})
        return dict(self._record.diagnostics)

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

    def probability_interval(self, data: Data, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper ends of credible intervals for `predict_proba`, each (n, L)."""
        check_level(level)
        posterior, ends = self._posterior, []
        draws = merge_chains(posterior.draw(INTERVAL_DRAWS, np.random.default_rng(0)))
        for _, x in self._design.chunks(data):
            for terms in log_terms(posterior.family, posterior.link, draws, torch.from_numpy(x)):
                ends.append(np.quantile(terms.exp().numpy(), [(1 - level) / 2, (1 + level) / 2], axis=1))
        lower, upper = np.concatenate(ends, axis=2).mT
        return lower, upper

    def responsibilities(self, data: Data) -> np.ndarray:
        """Return class probabilities given y as well, (n, L)."""
        return self._log_joint(data, "responsibilities").T.softmax(1).numpy()

    def log_likelihood(self, data: Data) -> np.ndarray:
        """Return each subject's log predictive density of y, in nats, (n,)."""
        return self._log_joint(data, "log_likelihood").logsumexp(0).numpy()

    def summary(self, level: float = 0.95, interval: str = "central") -> pd.DataFrame:
        """Return the mean, sd and credible interval of the components' parameters and the scalars' coefficients.

        A coefficient such as `age[1]` is the change in the log odds of class 1 against class 0 for one unit of
        the scalar. The intercept is those log odds where every covariate is zero.

        Args:
            interval: "central", or "hpd" for the shortest one.
        """
        family = self._posterior.family
        parts = [(self._posterior.component_marginals(site), family.labels(site)) for site in family.parameters]
        names, contrasts = self._scalar_contrasts()
        labels = [f"{name}[{cls}]" for cls in range(1, self.n_classes) for name in names]
        parts.append((self._posterior.gate_marginals(contrasts), labels))
        return pd.concat([_table(marginals, labels, level, interval) for marginals, labels in parts])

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

    def mean_field(self) -> "Fit":
        """Return the same variational fit with the plain mean field's spreads, which are too narrow."""
        return Fit(self._design, self._posterior.mean_field(), replace(self._record, diagnostics={}), self._training)

    def to_arviz(self, data: Data | None = None, *, draws: int | None = None, seed: int = 0) -> Any:
        """Return ArviZ's `InferenceData`, with variables named as in `summary`, and `w_<curve>` for each curve.

        Args:
            data: the subjects of the pointwise log-likelihood and the posterior predictive draws. The default is
                the training sample. A saved fit does not hold that, so after `load` those groups need `data`.
            draws: about how many. The default is 1,000 from a variational fit, and all that Gibbs kept.
        """
        rng, family = np.random.default_rng(whole_number(seed, "seed", least=0)), self._posterior.family
        values = self._posterior.draw(None if draws is None else whole_number(draws, "draws", least=1), rng)
        rows = self._training.rows if self._training is not None else None
        if data is not None:
            rows = Rows(torch.from_numpy(self._design.rows(data)), self._response(data, "to_arviz"))
        if rows is not None and len(rows) * np.prod(values["beta"].shape[:2]) > MAX_POINTWISE_VALUES:
            raise InputError(
                f"{len(rows):,} subjects times that many draws would not fit in memory. "
                "Pass fewer, as in to_arviz(data[:10_000]) or to_arviz(draws=200)."
            )

        variables: dict[str, tuple[np.ndarray, dict[str, Any]]] = {}
        components, gates = np.arange(family.point_masses, self.n_classes), np.arange(1, self.n_classes)
        for site, parameter in family.parameters.items():
            labels = {"component": components} if values[site].ndim > 2 else {}
            variables[parameter.label] = values[site] ** parameter.power, labels
        if len(gates):
            for name, contrast in zip(*self._scalar_contrasts(), strict=True):
                variables[name] = values["beta"] @ contrast, {"cls": gates}
            for name, term in self._design.curves.items():
                weights = values["beta"] @ self._design.curve_contrasts(name, term.grid).T
                variables[f"w_{name}"] = weights, {"cls": gates, f"t_{name}": term.grid}
        return inference_data(self._posterior, values, variables, rows, rng)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, atomically. `fmvi.load` reads it."""
        posterior, record = self._posterior, self._record
        if self._training is not None and len(self._training.rows) <= DIAGNOSED_ON_SAVING:
            record = replace(record, diagnostics=self.diagnostics)
        state = {
            "design": self._design.state(),
            "family": {"name": posterior.family.name, "priors": factors_state(posterior.family.priors)},
            "link": posterior.link.name,
            "posterior": {"kind": posterior.kind, "state": posterior.state()},
            "record": record.state(),
        }
        archive.write(path, state)

    def __repr__(self) -> str:
        subjects = round(self._record.class_sizes.sum())
        status = "converged" if self.converged else "not converged"
        return f"Fit({self._posterior.family.name}, {self.n_classes} classes, {subjects:,} subjects, {status})"

    def _scalar_contrasts(self) -> tuple[list[str], np.ndarray]:
        names, contrasts = self._design.scalar_contrasts()
        reserved = {parameter.label for parameter in self._posterior.family.parameters.values()}
        reserved |= {f"{prefix}_{name}" for prefix in "wt" for name in self.curve_names}
        return _distinct(names, reserved | {"chain", "draw", "component", "cls"}), contrasts

    def _response(self, data: Data, purpose: str) -> Tensor:
        y = response_of(data, purpose)
        self._posterior.family.check_response(y)
        return torch.tensor(y)

    def _log_joint(self, data: Data, purpose: str) -> Tensor:
        y = self._response(data, purpose)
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


def _table(marginals: Marginals, labels: list[str], level: float, interval: str) -> pd.DataFrame:
    lower, upper = marginals.interval(level, interval)
    return pd.DataFrame({"mean": marginals.mean, "sd": marginals.sd, "lower": lower, "upper": upper}, index=labels)


def _distinct(names: list[str], reserved: set[str]) -> list[str]:
    """Prefix a scalar whose name is already taken, such as a heart `rate`."""
    taken = Counter(reserved)
    distinct = []
    for name in names:
        distinct.append("scalar:" * taken[name] + name)
        taken[name] += 1
    return distinct
