"""Score tests of terms that the model lacks: a covariate's effect on y within the classes, and the exposure's on zeros.

They use a few thousand subjects. A term's score has the fitted parameters' scores regressed out of it, and its variance
is measured between rows or groups.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.units import Sampling
from fmvi.design.derived import LogExposureTerm
from fmvi.design.rows import Rows
from fmvi.design.spreads import covariate_columns
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.inference.diagnostics.artefacts import FEWEST_ROWS, checked_rows
from fmvi.inference.findings import Training
from fmvi.inference.objective.components import updates_for
from fmvi.linalg.collinear import least_squares
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import row_products
from fmvi.model.sites import SLOPE, spans

LEVEL = 0.001  # the chance of a false alarm
LEAST_DOUBT = 0.005  # with less, the classes are plain to see, and a shift within them cannot mislead the gate
MOST_TESTED = 8  # covariates, with the largest effects in the gate
SEEMS_TO_MATTER = 4.0  # the sum of a covariate's squared z-scores in the gate


class Scores:
    """Some subjects' scores under the fit.

    Attributes:
        location, gate: (n,) in a shift of every component's mean, and (n, L − 1) in the gate's outputs.
        doubt: the mean probability that a subject is not in its likeliest class.
        zero: (n,) in the log odds of class 0.
        parts: what the covariates that seem to matter add to the gate, (n,) by name.
    """

    def __init__(self, training: Training, rows: Rows) -> None:
        (_, encoder, specification, _), q, self.rows = training.problem, training.optimum.q, rows
        gate = expected_gate(specification, q, rows.x)
        r = (gate.log_probabilities + expected_log_density(specification, q, rows)).softmax(0)
        by_class = updates_for(specification).curvature(q, rows.weighted(r), rows).scores
        family = (r * by_class.clamp(-1e30, 1e30)).sum(1).numpy()
        own, self.gate = (
            family[spans(q)[specification.family.ordered_site]],
            gate.derivatives(r.to(rows.x.dtype))[0].T.numpy(),
        )
        self.location, self.zero = own.sum(axis=0), (r[0] - gate.log_probabilities.softmax(0)[0]).numpy()
        self.doubt = float(1 - r.amax(0).mean())

        beta, x, self.parts = q[specification.gate.site], dense_part(rows.x).double(), {}
        columns = covariate_columns(encoder.design) if specification.n_gates else {}
        columns = {name: span for name, span in columns.items() if span.stop <= x.shape[1]}
        sizes = {name: (beta.mean**2 / beta.variance)[:, span].sum(1) for name, span in columns.items()}
        for name in sorted(sizes, key=lambda name: -float(sizes[name].max()))[:MOST_TESTED]:
            if sizes[name].max() > SEEMS_TO_MATTER:
                self.parts[name] = (x[:, columns[name]] @ beta.mean[sizes[name].argmax(), columns[name]]).numpy()
        fitted = [family.T, self.gate]
        fitted += [] if rows.z is None else [(own * row_products(rows.z, q[SLOPE].mean).numpy()).T]
        fitted += [self.gate[:, int(sizes[name].argmax()), None] * part[:, None] for name, part in self.parts.items()]
        groups = None if rows.groups is None else rows.groups.numpy()
        self._fitted, self._sampling = (
            np.hstack(fitted),
            Sampling(rows.frequencies.numpy(), np.ones(len(rows)), groups),
        )

    def left_of(self, scores: np.ndarray) -> np.ndarray:
        """Return some terms' scores, (n, m), less what the fitted parameters' explain."""
        root = np.sqrt(self._sampling.weights)[:, None]
        fitted = self._fitted / np.abs(self._fitted).max(axis=0).clip(min=1e-100)
        return scores - fitted @ least_squares(fitted * root, scores * root, 1e-7)

    def p_value(self, scores: np.ndarray) -> float:
        """Return that of a term, from its scores, (n,)."""
        sampling, left = self._sampling, self.left_of(scores[:, None])[:, 0]
        shrunk = max(1 - self._fitted.shape[1] / len(left), 0.0) ** 0.5
        t = shrunk * sampling.mean(left) / (sampling.error_of_mean(left) or np.inf)
        return 2 * float(special.stdtr(max(sampling.n_units - 1, 1), -abs(t)))


@torch.no_grad()
def omitted_terms(training: Training) -> Iterator[Diagnostic]:
    """Name the gate's covariates that also shift y within the classes, and say so if the zeros follow the exposure."""
    definition, encoder, specification, rows = training.problem
    family, design = specification.family, encoder.design
    has_exposure = family.point_masses and rows.exposure is not None
    has_exposure = has_exposure and not any(isinstance(term, LogExposureTerm) for term in design.terms)
    if family.has_records or not specification.n_gates or rows.n_rows < FEWEST_ROWS:
        return
    if not has_exposure and not {term.name for term in design.terms} - {*definition.regress}:
        return
    scores = Scores(training, checked_rows(rows))
    names = [name for name in scores.parts if name not in (*definition.regress, *design.untested)]
    found = [name for name in names if scores.p_value(scores.location * scores.parts[name]) * len(names) < LEVEL]
    if found and scores.doubt > LEAST_DOUBT:
        yield Diagnostic(
            Code.DIRECT_EFFECT,
            f"y also follows {' and '.join(map(repr, found))} within the classes. The gate takes that for an effect on "
            "the class, so that effect may be wrong, or absent. To tell the two apart, fit again with ",
            Remedy("regress", [*definition.regress, *found]),
            ".",
        )
    if has_exposure and scores.rows.exposure is not None:
        logs = scores.rows.exposure.log().clamp(min=float(scores.rows.exposure.max().log()) - 20).numpy()
        if np.ptp(logs) and scores.p_value(scores.zero * (logs - logs.mean())) < LEVEL:
            yield Diagnostic(
                Code.ZEROS_FOLLOW_EXPOSURE,
                "The chance of being in class 0, which is always zero, changes with the exposure. As it is, the "
                "exposure moves only the other classes' means. Let it predict the class too, with ",
                Remedy("terms", {"log_exposure": "log_exposure"}),
                "." if definition.gate is None else ", and name that in the gate.",
            )
