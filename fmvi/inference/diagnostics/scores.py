"""The subjects' scores under a fit, from which the checks test terms that the model lacks.

They use a few thousand subjects. A term's score has the fitted parameters' scores regressed out of it, and its variance
is measured between rows or groups.
"""

import numpy as np
from scipy import special

from fmvi.data.units import Sampling
from fmvi.design.rows import Rows
from fmvi.design.spreads import covariate_columns
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.inference.covariance.louis import chunk_information
from fmvi.inference.findings import Training
from fmvi.inference.optimisation.subsample import gathered
from fmvi.linalg.collinear import least_squares
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import row_products
from fmvi.model.sites import SLOPE, spans

LEVEL = 0.001  # the chance of a false alarm
CHECKED_ROWS = 2048  # so that the checks cost the same at any n
MOST_TESTED = 8  # covariates, with the largest effects in the gate
SEEMS_TO_MATTER = 4.0  # the sum of a covariate's squared z-scores in the gate


def checked_rows(rows: Rows, count: int = CHECKED_ROWS) -> Rows:
    """Return at most `count` evenly spaced rows, the same in all processes."""
    return gathered(rows[:: rows.n_rows // count + 1])


def unexplained(scores: np.ndarray, fitted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return some terms' scores, (n, m), less their regression on the fitted parameters' scores, (n, k)."""
    root = np.sqrt(weights)[:, None]
    fitted = fitted / np.abs(fitted).max(axis=0).clip(min=1e-100)
    return scores - fitted @ least_squares(fitted * root, scores * root, 1e-7)


class Scores:
    """Some subjects' scores under the fit.

    Attributes:
        location, gate: (n,) in a shift of every component's mean, and (n, L − 1) in the gate's outputs.
        doubt: the mean probability that a subject is not in its likeliest class.
        zero: (n,) in the log odds of class 0.
        parts: what the covariates that seem to matter add to the gate, (n,) by name.
    """

    def __init__(self, training: Training, rows: Rows) -> None:
        _, encoder, specification, _ = training.problem
        q = training.optimum.q
        self.rows = rows
        log_gate = expected_gate(specification, q, rows.x).log_probabilities
        r = (log_gate + expected_log_density(specification, q, rows)).softmax(0)
        self.zero = (r[0] - log_gate.softmax(0)[0]).numpy()
        self.doubt = float(1 - r.amax(0).mean())

        found = chunk_information(specification, q, rows.replace(weights=None))
        family = found.family_scores.numpy()
        of_means = family[:, spans(q)[specification.family.ordered_site]]
        self.location = of_means.sum(axis=1)
        self.gate = found.output_scores.numpy()[:, found.output_scores.shape[1] - specification.n_gates :]
        fitted = [family, self.gate]
        if rows.z is not None:
            fitted.append(of_means * row_products(rows.z, q[SLOPE].mean).numpy().T)

        beta = q["beta"]
        x = dense_part(rows.x).double()
        columns = covariate_columns(encoder.design) if specification.n_gates else {}
        squares = beta.mean**2 / beta.variance
        sizes = {name: squares[:, span].sum(1) for name, span in columns.items() if span.stop <= x.shape[1]}
        self.parts = {}
        for name in sorted(sizes, key=lambda name: -sizes[name].max())[:MOST_TESTED]:
            size, output = sizes[name].max(0)
            if size > SEEMS_TO_MATTER:
                self.parts[name] = (x[:, columns[name]] @ beta.mean[output, columns[name]]).numpy()
                fitted.append(self.gate[:, int(output)] * self.parts[name])
        self._fitted = np.column_stack(fitted)

    def left_of(self, scores: np.ndarray) -> np.ndarray:
        """Return some terms' scores, (n, m), less what the fitted parameters' explain."""
        return unexplained(scores, self._fitted, self.rows.frequencies.numpy())

    def p_value(self, scores: np.ndarray) -> float:
        """Return that of a term, from its scores, (n,)."""
        groups = None if self.rows.groups is None else self.rows.groups.numpy()
        sampling = Sampling(self.rows.frequencies.numpy(), np.ones(len(scores)), groups)
        left = self.left_of(scores[:, None])[:, 0]
        shrunk = max(1 - self._fitted.shape[1] / len(left), 0.0) ** 0.5
        t = shrunk * sampling.mean(left) / (sampling.error_of_mean(left) or np.inf)
        return 2 * float(special.stdtr(max(sampling.n_units - 1, 1), -abs(t)))
