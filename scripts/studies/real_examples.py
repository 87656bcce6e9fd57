"""Three real data sets: Tecator's spectra, cancelled flights, and biochemists' articles."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import fmvi

# Estimates and standard errors from zeroinfl(art ~ . | ., bioChemists), in the R package pscl. Its gate is the log odds
# of the point mass, so those signs are reversed here.
ZEROINFL = pd.DataFrame.from_dict(
    {
        "log_rate:intercept[1]": (0.640839, 0.121307),
        "log_rate:fem=Women[1]": (-0.209144, 0.063405),
        "log_rate:mar=Married[1]": (0.103750, 0.071111),
        "log_rate:kid5[1]": (-0.143320, 0.047429),
        "log_rate:phd[1]": (-0.006166, 0.031008),
        "log_rate:ment[1]": (0.018098, 0.002294),
        "intercept[1]": (0.577060, 0.509386),
        "fem=Women[1]": (-0.109752, 0.280082),
        "mar=Married[1]": (0.354018, 0.317611),
        "kid5[1]": (-0.217095, 0.196483),
        "phd[1]": (-0.001275, 0.145263),
        "ment[1]": (0.134114, 0.045243),
    },
    orient="index",
    columns=["zeroinfl", "se"],
)


def tecator() -> pd.DataFrame:
    """Rank ways of using the spectrum to predict fat, by 5-fold cross-validation."""
    terms = {
        "Linear": fmvi.Linear(),
        "Linear, standardised": fmvi.Linear(standardise=True),
        "Linear, principal components": fmvi.Linear(basis="pca"),
        "Surface, standardised": fmvi.Surface(8, standardise=True),
    }
    models = {name: fmvi.Mixture(terms={"nir": term}) for name, term in terms.items()}
    return fmvi.compare(models | {"no spectrum": fmvi.Mixture(gate=[])}, fmvi.examples.meats(), "cv")


def cancellations() -> pd.DataFrame:
    """Rank families on held-out days, each with a point mass and two components."""
    train, test = fmvi.examples.cancellations(by_day=True)
    terms = dict.fromkeys(train.curves, fmvi.Linear(6))
    fits = {family: fmvi.Mixture(family, 3, terms=terms).fit(train) for family in ("zimp", "zinb")}
    return fmvi.compare(fits | {"zinb, no weather": fmvi.Mixture("zinb", 3, gate=["origin"]).fit(train)}, test, "test")


def biochemists() -> pd.DataFrame:
    """Set a zero-inflated Poisson regression beside the maximum likelihood one."""
    data = fmvi.examples.biochemists()
    fit = fmvi.Mixture("zimp", 2, prior=fmvi.NormalPrior(10), regress=list(data.scalars)).fit(data)
    table = ZEROINFL.join(fit.summary()[["mean", "sd"]])
    table["gap / se"] = (table["mean"] - table["zeroinfl"]) / table["se"]

    dummies = pd.get_dummies(pd.DataFrame(data.scalars), drop_first=True, dtype=float)
    x = np.column_stack([np.ones(len(data)), dummies[["fem_Women", "mar_Married", "kid5", "phd", "ment"]]])

    def log_likelihood(coefficients: pd.Series) -> float:
        log_rate, log_odds = coefficients.to_numpy().reshape(2, -1) @ x.T
        counted = special.expit(log_odds) * stats.poisson.pmf(data.y, np.exp(log_rate))
        return np.log(counted + special.expit(-log_odds) * (data.y == 0)).sum()

    table.loc["log-likelihood"] = table[["zeroinfl", "mean"]].apply(log_likelihood)
    return table


EXAMPLES = {example.__name__: example for example in (tecator, cancellations, biochemists)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--example", nargs="+", choices=list(EXAMPLES), default=list(EXAMPLES))
    warnings.simplefilter("always", fmvi.FitWarning)
    for name in parser.parse_args().example:
        print(f"\n{name}: {EXAMPLES[name].__doc__}\n{EXAMPLES[name]().round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
