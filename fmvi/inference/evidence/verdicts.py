"""Decide what each covariate is tested beside, and test it.

Covariates that matter are *kept*: every null fit has them, so that its residuals are free of them. They are found one
after another, starting from a fit with none. The other covariates are only projected out of the tested one, which
needs no fit and cannot follow the noise in y. Where they are too many for that, they are left out.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmvi._utils.workers import in_parallel
from fmvi.design.spreads import Spreads
from fmvi.inference.covariance.expansion import Covariate, Expansion
from fmvi.inference.evidence.flips import Flips, PValues, Statistic, p_values
from fmvi.inference.evidence.null_fits import FREE_EFFECT, LARGE_SAMPLE, NullFit, NullFits
from fmvi.inference.evidence.score_tests import Flipped, Kernel, flipped_scores, level_statistic
from fmvi.inference.evidence.stretches import windows_of
from fmvi.linalg.quadrature import is_coarse
from fmvi.model.priors import Prior

LEVEL = 0.05  # of the adjusted p-value with which a covariate is kept
RIVAL_LEVEL = 0.01  # of the unadjusted one alone, with which it is projected out even where there is no room for all
ROOM = 1 / 3  # free columns for each unit. Projecting them out loses about that share of the evidence.
NO_ROOM = 2 / 3  # beyond it, the units' residuals are mostly gone
MOST_PROJECTED = 128  # coefficients of a predictor in blocks, which is chosen to avoid large square matrices
FEWEST_UNITS = 6  # with fewer, no p-value can be below 0.05
# One Newton step from a fit with a covariate can stand in for its null fit, given so many units for each coefficient
# that the data settle. Its p-value must then be bounded by `CERTAIN`, or else the sample be large, with that many units
# to carry its score.
UNITS_A_COEFFICIENT = 5.0
CERTAIN = 1e-8
EFFECTIVE_UNITS = 40.0
NEARLY_ALL = 0.9  # of a large sample, who must have every covariate if all are to be kept
WITH_WINDOWS = 0.5  # the p-value below which a curve is searched for stretches
ALL_OTHERS = "all the others"


class Verdict(NamedTuple):
    """One covariate's tests.

    Attributes:
        beside: the covariates that it was tested beside, in words.
        n_used: the subjects who had all of those that matter.
        withheld: why the data cannot answer, if they cannot.
        windows: a curve's `windows_of`.
    """

    p_value: float = 1.0
    p_unadjusted: float = 1.0
    p_alone: float = 1.0
    beside: str = ""
    n_used: float = 0.0
    withheld: str = ""
    windows: np.ndarray | None = None


class Test(NamedTuple):
    """A statistic, with the fit that it comes from and what was projected out. A curve keeps its flipped scores."""

    statistic: Statistic
    null: NullFit
    free: frozenset[Covariate]
    scores: Flipped | None
    effective_units: float = 0.0


class Search:
    """The tests of one predictor's covariates."""

    def __init__(self, whole: Expansion, predictor: str, spreads: Spreads, prior: Prior) -> None:
        self.nulls = NullFits(whole, predictor)
        self.flips = Flips(whole.rows)
        self.design = whole.designs[predictor]
        self.whole = whole
        self.predictor = self.nulls.predictor
        design = self.design
        constant = design.constant_terms
        varying = [each for each in self.nulls.covariates if each.name not in constant and each.width]
        self.tested = {each.name: each for each in varying if each.name not in design.untested}
        self.always = {each for each in varying if each.is_random or each.name in design.untested}
        self._fixed = [each for each in self.tested.values() if not each.is_random]
        graded = design.graded if prior.learns_smoothness else {}
        none = np.zeros(0, int)
        self.kernels = {
            each: Kernel.of(
                spreads[name], self.predictor.role.comparisons, graded[name].octaves if name in graded else none
            )
            for name, each in self.tested.items()
            if not each.is_indexed
        }
        self.columns = {each: _free_columns(spreads[each.name], whole.n_subjects) for each in varying}

    @cached_property
    def alone(self) -> dict[str, PValues]:
        """The fixed covariates' p-values with no others in the model, from the smallest up."""
        if not self._fixed:
            return {}
        return self._p_values(dict(self._tests(self.nulls.with_only(self.always), self.always, self._fixed)))

    def verdicts(self, strong: Collection[Covariate]) -> dict[str, Verdict]:
        """Return each tested covariate's. The fit itself leaves little doubt that the `strong` ones matter."""
        if self.flips.n_units < FEWEST_UNITS:
            reason = (
                f"{self.flips.n_units:.0f} {self._units} are too few for any test. It takes {FEWEST_UNITS} or more."
            )
            return dict.fromkeys(self.tested, Verdict(withheld=reason))
        fixed = self._fixed
        alone = self.alone
        rivals = {self.tested[name] for name, p in alone.items() if p.unadjusted < RIVAL_LEVEL}
        free = self._projected(rivals)
        kept = self.always | {self.tested[name] for name, p in [*alone.items()][:1] if p.adjusted < LEVEL}
        strong = [each for each in fixed if each in strong] if self._has_many_units(self.whole) else []
        is_large = self._is_large() and free >= set(fixed)
        strong = [each for each in fixed if not each.is_indexed] if is_large else strong
        kept |= set(strong)

        count = 1
        while True:  # the most significant are kept, twice as many in each round
            rest = [each for each in fixed if each not in kept]
            tests = dict(self._tests(self.nulls.with_only(kept), free | kept, rest)) if rest else {}
            found = [self.tested[name] for name, p in self._p_values(tests).items() if p.adjusted < LEVEL]
            if not found or self._room_taken(kept) > NO_ROOM:
                break
            kept = kept | set(found[:count])
            count = 2 * count
        if is_large or (strong and self._has_many_units(self.nulls.with_only(kept).expansion)):
            for name, test in self._tests(self.nulls.with_only(kept).for_newton(), free | kept, strong):
                if self._agreed(
                    (is_large and test.effective_units > EFFECTIVE_UNITS) or test.statistic.bound < CERTAIN
                ):
                    tests[name] = test
        untested = [each for name, each in self.tested.items() if name not in tests]
        self.nulls.make(kept - {each} for each in untested)
        for each in untested:
            tests |= self._tests(self.nulls.with_only(kept - {each}), free | kept, [each])

        reasons = {name: self._obstacle(test.null, name) for name, test in tests.items()}
        beside = self._p_values({name: test for name, test in tests.items() if not reasons[name]})
        verdicts = in_parallel(
            lambda name: self._verdict(name, tests[name], beside.get(name), alone.get(name), reasons[name]),
            [*tests],
        )
        return dict(zip(tests, verdicts, strict=True))

    def _tests(self, null: NullFit, free: Collection[Covariate], tested: list[Covariate]) -> Iterator[tuple[str, Test]]:
        """Test some covariates at a null fit, with the `free` ones projected out."""
        free = frozenset(free)
        precision = null.expansion.precision.clone()
        precision[null.expansion.positions[self.predictor.site]] = self.nulls.precision(free)

        def test_of(each: Covariate, scores: Flipped) -> tuple[str, Test]:
            statistic = scores.statistic(self.kernels[each])
            is_curve = each.name in self.design.curves
            may_matter = is_curve and np.mean(statistic.sizes >= statistic.sizes[0]) < WITH_WINDOWS
            return each.name, Test(statistic, null, free, scores if may_matter else None, scores.effective_units)

        yield from flipped_scores(null, precision, {own for own in tested if not own.is_indexed}, self.flips, test_of)
        for each in (each for each in tested if each.is_indexed):
            yield each.name, Test(level_statistic(null, precision, each, self.flips), null, free, None)

    def _p_values(self, tests: Mapping[str, Test]) -> dict[str, PValues]:
        found = p_values({name: test.statistic for name, test in tests.items()}, self.flips)
        return self.whole.rows.processes.gather(found)[0]

    def _agreed(self, decision: bool) -> bool:
        return self.whole.rows.processes.gather(decision)[0]

    def _projected(self, rivals: set[Covariate]) -> set[Covariate]:
        """Return all the covariates if there is room for them, and otherwise as few as may explain something."""
        for free in (set(self.columns), rivals):
            size = self.predictor.count * sum(each.width for each in free if not each.is_indexed)
            if self._room_taken(free) <= ROOM and not (self.predictor.in_blocks and size > MOST_PROJECTED):
                return free
        return set()

    def _room_taken(self, covariates: Collection[Covariate]) -> float:
        """Return their free columns for each unit, but for the widest, which may be the tested one."""
        columns = [self.columns[each] for each in covariates if not each.is_random]
        return (sum(columns) - max(columns, default=0.0)) / self.flips.n_units

    def _is_large(self) -> bool:
        """Say whether there are hundreds of subjects for each column, so that the whole fit cannot follow noise."""
        whole = self.whole
        rows = self.whole.rows
        if not is_coarse(whole.n_subjects, self.predictor.width) or whole.n_subjects <= LARGE_SAMPLE:
            return False
        return self.nulls.complete_rows(self._fixed)[1] > NEARLY_ALL * rows.processes.total(float(rows.repeats.sum()))

    def _has_many_units(self, expansion: Expansion) -> bool:
        settled = sum(count for each, count in expansion.determined.items() if not each.is_random)
        return self._agreed(self.flips.n_units >= UNITS_A_COEFFICIENT * (settled + expansion.n_family))

    def _obstacle(self, null: NullFit, name: str) -> str:
        others = [
            each for each in self.nulls.covariates if each in null.kept and each.name != name and not each.is_random
        ]
        if null.n_used < FEWEST_UNITS:
            return f"Only {null.n_used:.0f} subjects have all of {_listed(others)}. Leave out the most incomplete."
        columns = sum(self.columns[each] for each in others)
        n_units = min(self.flips.n_units, null.n_used)
        if columns > NO_ROOM * n_units:
            return (
                f"Allowing for {_listed(others)} takes about {columns:.0f} free columns, and there are only "
                f"{n_units:.0f} {self._units}. Use fewer covariates or basis functions, or collect more {self._units}."
            )
        return ""

    def _verdict(self, name: str, test: Test, p: PValues | None, alone: PValues | None, withheld: str) -> Verdict:
        others = [each for each in self.columns if each.name != name]
        free = [each for each in others if each in test.free]
        beside = ALL_OTHERS if free == others else _listed(free)
        p = p or PValues(1.0, 1.0)
        windows = None
        if test.scores is not None and p.adjusted < WITH_WINDOWS:
            windows = windows_of(self.design.functions[name], test.scores, self.flips.n_units)
        return Verdict(*p[::-1], (alone or p).adjusted, beside, test.null.n_used, withheld, windows)

    @property
    def _units(self) -> str:
        return "subjects" if self.whole.rows.groups is None else "groups"


def _free_columns(spread: np.ndarray, n_subjects: float) -> float:
    """Return how many of a covariate's columns the data would settle under a loose prior, in a logit at even odds."""
    variances = spread if spread.ndim == 1 else np.linalg.eigvalsh(spread).clip(min=0)
    information = variances * n_subjects / 4
    return float(np.sum(information / (information + len(spread) / FREE_EFFECT**2)))


def _listed(covariates: list[Covariate], most: int = 6) -> str:
    names = [each.name for each in covariates]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "") or "none"
