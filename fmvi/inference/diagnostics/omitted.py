"""Score tests of terms that the model lacks: a covariate's effect on y within the classes, and the exposure's on zeros.

They use a few thousand subjects. A term's score has the fitted parameters' scores regressed out of it, and its variance
is measured between subjects or groups.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.units import Sampling
from fmvi.design.derived import LogExposureTerm
from fmvi.design.spreads import covariate_columns
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.inference.diagnostics.artefacts import FEWEST_ROWS, checked_rows
from fmvi.inference.findings import Training
from fmvi.inference.objective.components import updates_for
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import row_products
from fmvi.model.outcomes.joint import Joint
from fmvi.model.sites import SLOPE, spans

LEVEL = 0.01  # the chance of a false alarm
MOST_TESTED = 8  # covariates, with the largest effects in the gate
SEEMS_TO_MATTER = 4.0  # the sum of a covariate's squared z-scores in the gate


class _Scores:
    """Some subjects' scores under the fit.

    Attributes:
        location, gate: (n,) in a shift of every component's mean, and (n, L − 1) in the gate's outputs.
        zero: (n,) in the log odds of class 0.
        parts: what the covariates that seem to matter add to the gate, (n,) by name.
    """

    def __init__(self, training: Training) -> None:
        (_, encoder, specification, rows), q = training.problem, training.optimum.q
        self.rows = rows = checked_rows(rows)
        gate = expected_gate(specification, q, rows.x)
        r = (gate.log_probabilities + expected_log_density(specification, q, rows)).softmax(0)
        by_class = updates_for(specification).curvature(q, rows.weighted(r), rows).scores
        family = (r * by_class.clamp(-1e30, 1e30)).sum(1).numpy()
        own, self.gate = (
            family[spans(q)[specification.family.ordered_site]],
            gate.derivatives(r.to(rows.x))[0].T.numpy(),
        )
        self.location, self.zero = own.sum(axis=0), (r[0] - gate.log_probabilities.softmax(0)[0]).numpy()

        beta, x, self.parts = q[specification.gate.site], dense_part(rows.x).double(), {}
        columns = {name: span for name, span in covariate_columns(encoder.design).items() if span.stop <= x.shape[1]}
        sizes = {name: (beta.mean**2 / beta.variance)[:, span].sum(1) for name, span in columns.items()}
        for name in sorted(sizes, key=lambda name: -float(sizes[name].max()))[:MOST_TESTED]:
            if sizes[name].max() > SEEMS_TO_MATTER:
                self.parts[name] = (x[:, columns[name]] @ beta.mean[sizes[name].argmax(), columns[name]]).numpy()
        moved = np.column_stack([np.ones(len(rows)), *self.parts.values()])
        self._fitted = [family.T, (self.gate[:, :, None] * moved[:, None]).reshape(len(rows), -1)]
        if rows.z is not None:
            self._fitted.append((own * row_products(rows.z, q[SLOPE].mean).numpy()).T)

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """Return those of some terms, from their scores, (n, m)."""
        rows, fitted = self.rows, np.hstack(self._fitted)
        groups = None if rows.groups is None else rows.groups.numpy()
        sampling = Sampling(rows.frequencies.numpy(), rows.repeats.numpy(), groups)
        fitted, root = fitted / np.abs(fitted).max(axis=0).clip(min=1e-300), np.sqrt(sampling.weights)[:, None]
        left = scores - fitted @ np.linalg.lstsq(fitted * root, scores * root, rcond=1e-7)[0]
        shrunk = max(1 - fitted.shape[1] / len(rows), 0.0) ** 0.5
        t = [shrunk * sampling.mean(own) / (sampling.error_of_mean(own) or np.inf) for own in left.T]
        return 2 * special.stdtr(max(sampling.n_units - 1, 1), -np.abs(t))


@torch.no_grad()
def omitted_terms(training: Training) -> Iterator[Diagnostic]:
    """Name the gate's covariates that also shift y within the classes, and say so if the zeros follow the exposure."""
    definition, encoder, specification, rows = training.problem
    family, design = specification.family, encoder.design
    has_exposure = family.point_masses and rows.exposure is not None
    has_exposure = has_exposure and not any(isinstance(term, LogExposureTerm) for term in design.terms)
    if isinstance(family, Joint) or not specification.n_gates or rows.n_rows < FEWEST_ROWS:
        return
    if not has_exposure and not {term.name for term in design.terms} - {*definition.regress}:
        return
    scores = _Scores(training)
    if names := [name for name in scores.parts if name not in (*definition.regress, *design.untested)]:
        p_values = scores.p_values(np.column_stack([scores.location * scores.parts[name] for name in names]))
        if found := [name for name, p in zip(names, p_values, strict=True) if p * len(names) < LEVEL]:
            yield Diagnostic(
                Code.DIRECT_EFFECT,
                f"y also follows {' and '.join(map(repr, found))} within the classes. The gate takes that for an effect "
                "on the class, which may be smaller or absent. To tell the two apart, fit again with ",
                Remedy("regress", [*definition.regress, *found]),
                ".",
            )
    if has_exposure and scores.rows.exposure is not None:
        logs = scores.rows.exposure.log().clamp(min=float(scores.rows.exposure.max().log()) - 20).numpy()
        if np.ptp(logs) and scores.p_values((scores.zero * (logs - logs.mean()))[:, None])[0] < LEVEL:
            yield Diagnostic(
                Code.ZEROS_FOLLOW_EXPOSURE,
                "The chance of being in class 0, which is always zero, changes with the exposure. As it is, the "
                "exposure moves only the other classes' means. Let it predict the class too, with ",
                Remedy("terms", {"log_exposure": "log_exposure"}),
                "." if definition.gate is None else ", and name that in the gate.",
            )
