"""The tables that set a fit beside its subjects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import special

from fmvi._utils.errors import InputError, look_up, whole_number
from fmvi.data.arrays import as_vector
from fmvi.data.data import Data, altered, is_weighted, response_of, weights_of
from fmvi.data.rounding import rounding_step
from fmvi.data.sampling import is_whole
from fmvi.data.units import Sampling
from fmvi.design.visits import OUTCOMES
from fmvi.model.responses import Responses
from fmvi.posteriors.base import Draws
from fmvi.posteriors.sampled import log_terms
from fmvi.report.bins import Bins
from fmvi.report.held_out import Unseen, by_fitting_again, on_test_set
from fmvi.results.fit import Fit
from fmvi.results.replicates import draw_classes, replicate
from fmvi.results.scores import scores_of
from fmvi.selection.model_choice import ModelChoice, rivals_of

SAMPLE_SUBJECTS = 4000  # what needs a draw for each subject uses a random sample of so many
N_DRAWS = 1000
DENSITY_SIZES = (50, 100, 200)  # draws, subjects and points
DRAWN_VALUES, FEWEST_DRAWS = 1 << 24, 200  # long records, and those that need quadrature, get fewer draws
TAILS = (0.025, 0.975)


class Analysis:
    """A fit with the subjects that it was made from. Each table is a DataFrame, and all count subjects by weight.

    Args:
        test: new subjects for the held-out tables. Without them, the model is fitted again for each of the `folds`.
        y_name: what plots call the response.
        choice: what `choose_model` returned, if it chose the fit.
    """

    def __init__(
        self,
        fit: Fit,
        data: Data,
        test: Data | None = None,
        *,
        folds: int = 5,
        y_name: str = "y",
        seed: int = 0,
        choice: ModelChoice | None = None,
    ) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Analysis needs a fit, not a {type(fit).__name__}.")
        subjects_of = fit.estimate.encoder.subjects_of
        data, test = subjects_of(data), None if test is None else subjects_of(test)
        self.fit, self.data, self.test, self.y_name, self.choice = fit, data, test, y_name, choice
        self.folds, self.seed = whole_number(folds, "folds", least=0), whole_number(seed, "seed", least=0)
        self._family = fit.estimate.posterior.family
        self._family.check_response(fit.estimate.encoder, data, "Analysis")
        self._y, self._weights = response_of(data, "Analysis"), weights_of(data)
        if not self._weights.sum():
            raise InputError("The data has no subjects to analyse.")

    def rivals(self) -> ModelChoice:
        """Return how well single groups and other numbers of classes predict held-out subjects, beside the fit.

        It cross-validates the fit's model with each number of classes up to one more than its own, and the single
        groups of `choose_model`. The `gain` is that of the fit's own model. With over 3,000 rows it uses a random
        3,000, in two folds. The report skips it for a loaded fit, with labels or informative priors, and with over 400
        design columns.
        """
        return self.choice or self._rivals

    def probabilities(self) -> pd.DataFrame:
        """Return how many subjects have each tenth of probability: `p_0`, … from covariates, and `r_0`, … given y."""
        table = pd.DataFrame({"from": np.arange(10) / 10, "to": np.arange(1, 11) / 10})
        for letter, values in (("p", self._p), ("r", self._r)):
            for cls, column in enumerate(values.T):
                table[f"{letter}_{cls}"] = self._counts((10 * column).astype(int).clip(max=9), 10)
        return table

    def classes_by_y(self) -> pd.DataFrame:
        """Return groups of y, with the count of each likeliest class given y, and the means `p_0`, … and `r_0`, …."""
        bins, likeliest = self._bins(20 if self._family.support.is_count else 12), self._r.argmax(axis=1)
        groups = bins(self._y)
        table = bins.table(self._y).assign(subjects=self._counts(groups, bins.size))
        for cls in range(self.fit.n_classes):
            table[f"class_{cls}"] = self._counts(groups, bins.size, likeliest == cls)
        sizes = table["subjects"].where(table["subjects"] > 0, 1)
        for letter, values in (("p", self._p), ("r", self._r)):
            for cls, column in enumerate(values.T):
                table[f"{letter}_{cls}"] = np.bincount(groups, self._weights * column, bins.size) / sizes
        return table[table["subjects"] > 0].reset_index(drop=True)

    def class_sizes(self) -> pd.DataFrame:
        """Return the posterior mean, sd and 95% interval of the number of subjects in each class."""
        sizes = self._size_draws
        lower, upper = np.quantile(sizes, TAILS, axis=0, method="inverted_cdf")
        table = {"mean": sizes.mean(axis=0), "sd": sizes.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        return pd.DataFrame(table).rename_axis("cls")

    def class_curves(self, name: str) -> pd.DataFrame:
        """Return each class's mean curve and quartiles, with subjects weighted by their responsibilities."""
        t, values = self._curves(name)
        r, parts = self._sample_r, []
        for cls in range(self.fit.n_classes):
            weights = r[:, cls] + 1e-300
            lower, upper = np.quantile(values, [0.25, 0.75], axis=0, weights=weights, method="inverted_cdf")
            mean = np.average(values, axis=0, weights=weights)
            parts.append(pd.DataFrame({"t": t, "cls": cls, "mean": mean, "lower": lower, "upper": upper}))
        return pd.concat(parts, ignore_index=True)

    def predictive_checks(self, thresholds: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the shares of zeros and above thresholds: as observed, and their mean and 95% range in replicates.

        `p` is the share of replicates that exceed the observed value, with ties as halves. Near 0 or 1 is a misfit.
        With groups, the replicates are spread at least as widely as the observed share's error over groups.
        """
        shares = (
            self._shares_of_y(thresholds)
            if self.fit.estimate.encoder.record is None
            else self._shares_of_records(thresholds)
        )
        rows = {
            name: [seen, drawn.mean(), *np.quantile(drawn, TAILS), np.mean(drawn > seen) + np.mean(drawn == seen) / 2]
            for name, (seen, drawn) in shares.items()
        }
        columns = ["observed", "expected", "lower", "upper", "p"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("share")

    def frequencies(self) -> pd.DataFrame:
        """Return groups of y with their observed and expected numbers of subjects, and each class's part of those."""
        bins, (classes, new) = self._bins(int(np.clip(2 * np.sqrt(len(self._y)), 20, 50))), self._replicates
        table = bins.table(self._y).assign(observed=self._counts(bins(self._y), bins.size))
        joint = np.bincount(
            (bins(new) * self.fit.n_classes + classes).ravel(), minlength=bins.size * self.fit.n_classes
        )
        expected = joint.reshape(bins.size, -1) * self._weights.sum() / new.size
        return table.assign(expected=expected.sum(axis=1), **{f"class_{cls}": e for cls, e in enumerate(expected.T)})

    def calibration(self) -> pd.DataFrame:
        """Return held-out subjects in bins of like `predicted` probability, with their mean responsibility.

        If the model is right, that `observed` mean equals the prediction, within its 95% interval.

        The true classes are never observed, so the probabilities given y stand in for them.
        """
        unseen, rows = self._unseen, []
        weights, count = unseen.sampling.weights, int(np.clip(unseen.sampling.weights.sum() // 30, 2, 10))
        for cls, (p, r) in enumerate(zip(unseen.probabilities.T, unseen.responsibilities.T, strict=True)):
            edges = np.quantile(p, np.arange(1, count) / count, weights=weights, method="inverted_cdf")
            bins = np.searchsorted(edges, p)
            for members in (bins == number for number in np.unique(bins)):
                own, n = unseen.sampling.take(members), weights[members].sum()
                predicted, observed = own.mean(p[members]), own.mean(r[members])
                # One subject's worth of doubt keeps a bin that happens to be all of one class from seeming exact.
                error = _half_width(own, r[members] - p[members], extra=1 / n)
                rows.append([cls, n, predicted, observed, max(observed - error, 0.0), min(observed + error, 1.0)])
        return pd.DataFrame(rows, columns=["cls", "subjects", "predicted", "observed", "lower", "upper"])

    def scores(self) -> pd.DataFrame:
        """Return `Fit.scores` of the held-out subjects, such as the RMSE, R², AUC and Brier score."""
        return scores_of(self._unseen.predictions)

    def held_out_ranks(self) -> pd.DataFrame:
        """Return the share of held-out responses in each tenth of their predictions, which should be a tenth.

        Chance alone would keep a share within `margin` of that, 95 times in 100.
        """
        self._bins(10)  # which refuses records
        sampling, tenths = self._unseen.sampling, (10 * self._unseen.ranks).astype(int) == np.arange(10)[:, None]
        margin = np.sqrt(np.mean([_half_width(sampling, tenth) ** 2 for tenth in tenths]))
        table = {"from": np.arange(10) / 10, "to": np.arange(1, 11) / 10, "share": [*map(sampling.mean, tenths)]}
        return pd.DataFrame(table | {"margin": margin})

    def _shares_of_y(self, thresholds: Sequence[float] | None) -> dict[str, tuple[float, np.ndarray]]:
        y, new = response_of(self._sample, "Analysis"), self._replicates[1]
        if thresholds is None:
            cuts = np.quantile(y, [0.1, 0.25, 0.5, 0.75, 0.9, 0.97], method="inverted_cdf")
            digits = 1 - int(np.floor(np.log10(cuts[-1] - cuts[0] or 1)))
            thresholds = np.unique(
                cuts.round(min(digits, 0) if self._family.support.is_count else digits) + 0.0
            ).tolist()
            thresholds = [cut for cut in thresholds if cut > 0 or not self._family.support.is_positive]
        shares = (
            {"zeros": self._shares(y == 0, new == 0)}
            if self._family.support.is_positive and self._family.support.has_zero
            else {}
        )
        for cut in as_vector(thresholds, "thresholds"):
            shares[f"above {cut:.10g}"] = self._shares(y > cut, new > cut)
        return shares

    def _shares_of_records(self, thresholds: Sequence[float] | None) -> dict[str, tuple[float, np.ndarray]]:
        """An event's time is left to the Kaplan–Meier curve, since the censoring is not simulated."""
        posterior, rows = self.fit.estimate.posterior, self.fit.estimate.encoder.rows(self._sample)
        family = posterior.family
        assert rows.visits is not None
        values, shares = rows.visits.columns[OUTCOMES].numpy(), {}
        new = replicate(posterior, self._draws, rows.chunks(256), self._rng(4))[1]
        for own in (own for own in family.outcomes if not own.is_event):
            is_seen = ~np.isnan(values[..., own.number])
            y, drawn = values[is_seen, own.number], new[..., own.number][:, is_seen]
            cuts = (
                [float(f"{cut:.3g}") for cut in np.quantile(y, [0.1, 0.5, 0.9], method="inverted_cdf")]
                if len(y)
                else []
            )
            for cut in dict.fromkeys(cuts if thresholds is None or own.levels else as_vector(thresholds, "thresholds")):
                of = f" in {own.name}" if own.prefix else ""
                if own.levels:
                    shares[f"{own.levels[int(cut)]}{of}"] = np.mean(y == cut), np.mean(drawn == cut, axis=1)
                else:
                    # A y that was rounded is above a cut only from the next value on.
                    edge = (
                        y[y <= cut].max(initial=cut if y.min() > cut else -np.inf)
                        + y[y > cut].min(initial=max(cut, y.max()))
                    ) / 2
                    shares[f"above {cut:.10g}{of}"] = np.mean(y > edge), np.mean(drawn > edge, axis=1)
        return shares

    def _shares(self, seen: np.ndarray, drawn: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the share of the sample's responses that have some property, (n,), and of each replicate's."""
        shares = drawn.mean(axis=1)
        if self._sample.groups is not None and shares.std() and (sampling := Sampling.of(self._sample)).n_units > 1:
            stretch = sampling.error_of_mean(seen - drawn.mean(axis=0)) / shares.std()
            shares = (shares.mean() + max(stretch, 1.0) * (shares - shares.mean())).clip(0, 1)
        return seen.mean(), shares

    def _rng(self, purpose: int) -> np.random.Generator:
        """Each table has its own, so that none depends on which came before."""
        return np.random.default_rng([self.seed, purpose])

    def _bins(self, most: int) -> Bins:
        if self.fit.estimate.encoder.record is not None:
            raise InputError("That needs one plain response for each subject. See the fit's courses and profiles.")
        return Bins.of(self._y, self._weights, self._family, most)

    def _counts(self, groups: np.ndarray, n_groups: int, among: np.ndarray | float = 1.0) -> np.ndarray:
        counts = np.bincount(groups, self._weights * among, n_groups)
        return counts.astype(int) if is_whole(self._weights) else counts

    def _curves(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the training grid, and the sample's curves on it as the model sees them."""
        domain = look_up(self.fit.estimate.encoder.domains, name, "curve")
        if len(domain.axes) > 1:
            raise InputError(f"{name!r} is an image, not a plain curve.")
        values = np.concatenate([whole for _, whole, _ in domain.chunks(domain.find(self._sample))])
        return domain.axes[0], values

    def _densities(self, y: np.ndarray) -> np.ndarray:
        """Return each class's part of the fitted density at the values y, (L, m)."""
        (n_draws, n_subjects, _), encoder = DENSITY_SIZES, self.fit.estimate.encoder
        draws = {site: torch.from_numpy(value[:n_draws]) for site, value in self._draws.items()}
        if encoder.regression is None:
            rows, shares = encoder.without_x(self._sample[:1]), (self._weights @ self._p)[None]
        else:
            some = self._sample[self._rng(1).permutation(len(self._sample))[:n_subjects]]
            rows, shares = encoder.without_x(some), self.fit.predict_proba(some)
        # The curve is that of y before any censoring or rounding.
        family = self._family.outcomes[0].family
        family = type(family)({name: family.options[name] for name in family.default_options})
        exact = Responses.single(family, self._family.priors, encoder.regression is not None)
        pairs = rows[torch.arange(len(rows), device="cpu").repeat_interleave(len(y))].replace(
            y=torch.from_numpy(np.tile(y, len(rows)))
        )
        densities = exact.log_density(draws, pairs).exp().mean(1).unflatten(1, (len(rows), len(y))).numpy()
        return np.einsum("il,lim->lm", shares, densities) / shares.sum()

    @cached_property
    def _is_yes_or_no(self) -> bool:
        """Whether each subject has one response with two values, in which no mixture can be told from another."""
        data = self.data
        is_plain = self.fit.estimate.encoder.record is None and data.labels is None
        return is_plain and len(np.unique(self._y)) <= 2 and (data.exposure is None or bool((data.exposure == 1).all()))

    @cached_property
    def _p(self) -> np.ndarray:
        return self.fit.predict_proba(self.data)

    @cached_property
    def _r(self) -> np.ndarray:
        """Responsibilities, with a known label as certain."""
        r, labels = self.fit.responsibilities(self.data), self.data.labels
        if labels is not None:
            r[labels >= 0] = labels[labels >= 0, None] == np.arange(self.fit.n_classes)
        return r

    @cached_property
    def _sample_rows(self) -> np.ndarray:
        total, rng = self._weights.sum(), self._rng(2)
        if total <= SAMPLE_SUBJECTS and is_whole(self._weights):
            return np.arange(len(self._y)).repeat(self._weights.astype(int))
        size, shares = (
            int(np.clip(total, 2, SAMPLE_SUBJECTS)),
            self._weights / total if is_weighted(self.data) else None,
        )
        return np.sort(rng.choice(len(self._y), size, replace=shares is not None, p=shares))

    @cached_property
    def _sample(self) -> Data:
        """Subjects that count alike."""
        return altered(self.data[self._sample_rows], weights=None, sampling_weights=None)

    @property
    def _sample_r(self) -> np.ndarray:
        return self._r[self._sample_rows]

    @cached_property
    def _draws(self) -> Draws:
        cost = len(self._sample) * self._family.cost(self.fit.estimate.encoder.without_x(self._sample))
        return self.fit.estimate.posterior.exact_draws(
            int(np.clip(DRAWN_VALUES // cost, FEWEST_DRAWS, N_DRAWS)), self._rng(3)
        )

    @cached_property
    def _replicates(self) -> tuple[np.ndarray, np.ndarray]:
        """Classes and responses. If y looks rounded, so are they, even if the model was not told of it."""
        chunks = self.fit.estimate.encoder.chunks(self._sample)
        classes, y = replicate(self.fit.estimate.posterior, self._draws, chunks, self._rng(4))
        if self._family.support.is_count or self._family.recording.resolution or not (step := rounding_step(self._y)):
            return classes, y
        # Each becomes the nearest multiple, which is the very same float as an observed value where there is one.
        seen, rounded = np.unique(self._y), self._y[0] + np.round((y - self._y[0]) / step) * step
        nearest = seen[np.searchsorted(seen, rounded - step / 2).clip(max=len(seen) - 1)]
        rounded = np.where(np.abs(nearest - rounded) < step / 4, nearest, rounded)
        return classes, np.where(y == 0, y, rounded.clip(min=step)) if self._family.point_masses else rounded

    @cached_property
    def _size_draws(self) -> np.ndarray:
        """(S, L). Where the sample is not everyone, it shows how the sizes move with the parameters."""
        posterior, rng, total = self.fit.estimate.posterior, self._rng(5), self._weights.sum()
        chunks = self.fit.estimate.encoder.chunks(self._sample)
        if total == len(self._sample) and is_whole(self._weights):
            classes = np.hstack([draw_classes(posterior, self._draws, rows, rng) for rows in chunks])
            return np.stack([(classes == cls).sum(axis=1) for cls in range(self.fit.n_classes)], axis=1)
        terms = (t for rows in chunks for t in log_terms(posterior.family, posterior.link, self._draws, rows))
        expected = np.sum([t.softmax(0).sum(2).T.numpy() for t in terms], axis=0) * total / len(self._sample)
        centre, spread = self._weights @ self._r, np.sqrt(self._weights @ (self._r * (1 - self._r)))
        return (centre + expected - expected.mean(axis=0) + spread * rng.normal(size=expected.shape)).clip(0, total)

    @cached_property
    def _rivals(self) -> ModelChoice:
        return rivals_of(self.fit, self.data, self.folds, self.seed)

    @cached_property
    def _unseen(self) -> Unseen:
        if self.test is not None:
            return on_test_set(self.fit, self.test, self._rng(6), self.y_name)
        if self.folds < 2:
            raise InputError("No subjects were held out. That takes a test set, or two folds or more.")
        return by_fitting_again(self.fit, self.data, self.folds, self._rng(6), self.y_name)


def _half_width(sampling: Sampling, shares: np.ndarray, extra: float = 0.0) -> float:
    """Return half of the 95% interval of a mean share, whose standard error has an `extra` part."""
    t = special.stdtrit(max(sampling.n_units - 1, 1), TAILS[1])
    return float(min(t * np.hypot(sampling.error_of_mean(shares), extra), 1.0))
