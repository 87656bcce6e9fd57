"""A fit in a terminal and in a notebook."""

from html import escape
from typing import Any

import pandas as pd

from fmvi.inference.estimate import Estimate
from fmvi.results.summary import summary_table

TABLE_FORMAT: dict[str, Any] = {"float_format": lambda value: number(value, 4), "max_rows": 60}
ENGINE_NAMES = {"cavi": "CAVI", "svi": "SVI", "gibbs": "Gibbs sampling"}
ENGINE_NAMES |= {"mcmc": "Your MCMC", "guide": "Your guide", "draws": "Your draws"}


def number(value: float, digits: int = 3) -> str:
    """Return a few significant digits, with no exponent unless the number is extreme."""
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else text


def as_text(title: str, estimate: Estimate) -> str:
    """Return the headlines, and the summary."""
    return "\n".join([title, *_headlines(estimate), "", _summary(estimate).to_string(**TABLE_FORMAT)])


def as_html(title: str, estimate: Estimate) -> str:
    """Return the same for a notebook, whose MathJax must leave names alone."""
    lines, table = "<br>".join(map(escape, [title, *_headlines(estimate)])), _summary(estimate).to_html(**TABLE_FORMAT)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'


def _summary(estimate: Estimate) -> pd.DataFrame:
    return summary_table(estimate, 0.95, "central", 0)


def _headlines(estimate: Estimate) -> list[str]:
    record, curves = estimate.record, [*estimate.encoder.domains]
    shares = ", ".join(f"{share:.1%}" for share in record.class_sizes / record.class_sizes.sum())
    lines = [f"{ENGINE_NAMES[record.settings['method']]}, {record.settings['link']} link, ELBO {record.elbo:,.1f}"]
    lines += [f"Class shares: {shares}"] + ([f"Curves: {', '.join(curves[:20])}"] if curves else [])
    lines[-1] += f" and {len(curves) - 20} more" if len(curves) > 20 else ""
    return lines + [f"Warning: {warning}" for warning in record.warnings]
