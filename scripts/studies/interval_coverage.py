"""How often 95% intervals cover the truth: Study 2 with integrals, two added scalars and n = 1,000."""

import argparse
import warnings

import pandas as pd

import fmvi


def intervals(fit: fmvi.Fit, truth: fmvi.simulate.Simulation) -> pd.DataFrame:
    """Return, for each parameter and averaged over t for each weight function, whether it is covered and the width."""
    summary = fit.summary()
    tables = {name: summary.loc[[name]].assign(truth=value) for name, value in truth.parameters.items()}
    for name, curves in truth.data.curves.items():
        bands = fit.weight_function(name, curves.grid).assign(truth=truth.weight_functions[name].ravel())
        tables |= {f"w_{name}[{cls}]": band for cls, band in bands.groupby("cls")}
    rows = {
        name: {
            "covered": table["truth"].between(table["lower"], table["upper"]).mean(),
            "width": (table["upper"] - table["lower"]).mean(),
        }
        for name, table in tables.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def study(family: str, method: str, n_sets: int, n_gibbs: int) -> pd.DataFrame:
    """Return coverages, and mean ratios of widths to Gibbs's on the first `n_gibbs` data sets."""
    results = []
    for seed in range(n_sets):
        truth = fmvi.simulate.study2(1000, family, integrals=True, scalars=True, seed=seed)
        fit = fmvi.Mixture(family).fit(truth.data, method)
        ours, plain = intervals(fit, truth), intervals(fit.mean_field(), truth)
        columns = {"coverage": ours["covered"], "mean field's": plain["covered"], "warned": float(bool(fit.warnings))}
        if seed < n_gibbs:
            exact = intervals(fmvi.Mixture(family).fit(truth.data, "gibbs", draws=1500), truth)["width"]
            columns |= {"width / Gibbs's": ours["width"] / exact, "mean field's width": plain["width"] / exact}
        results.append(pd.DataFrame(columns))
    table = pd.concat(results).groupby(level=0, sort=False).mean()
    is_band, is_intercept = table.index.str.startswith("w_"), table.index.str.startswith("intercept")
    pooled = {"pooled, without intercepts": table[~is_band & ~is_intercept].mean(), "all bands": table[is_band].mean()}
    return pd.concat([table, pd.DataFrame(pooled).T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", nargs="+", choices=["normal", "zimp"], default=["normal", "zimp"])
    parser.add_argument("--method", choices=["cavi", "svi"], default="cavi")
    parser.add_argument("--sets", type=int, default=200, help="data sets, with the seeds 0, 1, …")
    parser.add_argument("--gibbs-sets", type=int, default=10, help="how many of them Gibbs fits too")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    for family in args.family:
        print(f"\n{family}, {args.method}, {args.sets} data sets, widths on {args.gibbs_sets}")
        print(study(family, args.method, args.sets, args.gibbs_sets).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
