"""One predictor of a fit, as tables and pictures see it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.spreads import Spreads, column_spreads
from fmvi.inference.estimate import Estimate
from fmvi.inference.evidence.covariates import Evidence
from fmvi.model.priors.base import random_effect_node
from fmvi.model.roles import Means, Role, roles_of
from fmvi.posteriors.marginals import Marginals


@dataclass(frozen=True)
class Part:
    """One predictor of a fit. Coefficients are (outputs, P), and the first column is the intercept's."""

    estimate: Estimate
    role: Role

    @property
    def design(self) -> Design:
        """The covariates' terms."""
        return self.estimate.encoder.designs[self.role.name]

    @property
    def spreads(self) -> Spreads | None:
        """How the training rows' columns vary, if that is known."""
        return self.estimate.findings.covariates(self.role.name).spreads

    @property
    def evidence(self) -> Mapping[str, Evidence]:
        """What the training sample says about each covariate, if that is known."""
        return self.estimate.findings.covariates(self.role.name).evidence

    def require_outputs(self) -> None:
        """Raise if it has none, and name a part that has."""
        if not self.role.count:
            others = [f" Or pass {Remedy('part', name)}." for name in parts_of(self.estimate)]
            raise InputError("".join([self.role.absence, *others]))

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the classes to show, and the map from the outputs to theirs against the reference class."""
        if reference and not self.role.has_reference:
            raise InputError("Each class has its own function here, with no reference class. Leave reference out.")
        return self.role.against(reference)

    def marginals(self, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        """Return the marginals of `mixing` β `contrasts`', row by row."""
        return self.estimate.posterior.marginals(self.role, contrasts, mixing)

    def random_effect_sd(self, name: str) -> Marginals:
        """Return the marginals of a random effect's sd in each output."""
        span, node = self.design.span_of(self.design.random_effects[name]), random_effect_node(self.design, name)
        gain, unit = float(self.design.gain[span.start]), self.estimate.record.settings.get(f"{self.role.site}_unit", 1)
        return self.estimate.posterior.random_effect_sd(self.role, node, span, gain, unit)

    def draws(self, n_draws: int, span: slice = slice(None)) -> np.ndarray:
        """Return about `n_draws` draws of some columns' coefficients, (S, outputs, columns), the same at each call."""
        return self.estimate.posterior.coefficient_draws(self.role, n_draws, span)

    def spreads_in(self, data: Data) -> Spreads:
        """Return how other subjects' columns vary."""
        chunks = self.estimate.encoder.chunks(data)
        return column_spreads(self.design, ((self.role.columns(rows), self.role.weights(rows)) for rows in chunks))

    def function_draws(self, name: str) -> np.ndarray | None:
        """Return draws of a function's covariate, (S, outputs, columns), if there are better than `draws`."""
        is_wanted = self.estimate.posterior.is_local and name in self.design.functions and name in self.evidence
        mixture = self.evidence[name].mixture if is_wanted else None
        return None if mixture is None else mixture.draws

    def best_draws(self, name: str, n_draws: int) -> np.ndarray:
        """Return draws of a function's own coefficients, (S, outputs, width)."""
        term, draws = self.design.functions[name], self.function_draws(name)
        return self.draws(n_draws, self.design.span_of(term)) if draws is None else draws[..., : term.width]

    def with_function_draws(self, beta: np.ndarray) -> np.ndarray:
        """Return joint draws, (…, outputs, P), with `function_draws` put in.

        They are matched by their ranks in size, and moved to have the same mean.
        """
        flat = beta.reshape(-1, *beta.shape[-2:]).copy() if beta.size else beta
        for name, term in self.design.functions.items():
            if (better := self.function_draws(name)) is not None:
                span, better = self.design.span_of(term), better[..., : term.width]
                better = better[np.resize(np.random.default_rng(0).permutation(len(better)), len(flat))]
                ours, theirs = (np.tensordot(d, better.mean(axis=0)).argsort() for d in (flat[..., span], better))
                flat[ours, :, span] = better[theirs] - better.mean(axis=0) + flat[..., span].mean(axis=0)
        return flat.reshape(beta.shape)


def part_of(estimate: Estimate, name: str) -> Part:
    """Return a predictor by its name, which is what `Fit`'s methods take as `part`. "mean" serves for a sole one."""
    roles, designs = roles_of(estimate.posterior.family, estimate.posterior.link), estimate.encoder.designs
    if name == Means.name and len(designs) == 1:
        raise InputError(Means.absence)
    return Part(estimate, look_up(roles, [*designs][1] if name == Means.name and len(designs) == 2 else name, "part"))


def parts_of(estimate: Estimate) -> dict[str, Part]:
    """Return the parts in which a covariate could act."""
    parts = {name: part_of(estimate, name) for name in estimate.encoder.designs}
    return {name: part for name, part in parts.items() if part.role.count}
