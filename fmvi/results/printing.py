"""A fit in a terminal and in a notebook."""

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fmvi.results.fit import Fit

MOST_ROWS = 60
ENGINES = {"cavi": "CAVI", "svi": "SVI", "gibbs": "Gibbs sampling"}


def number(value: float, digits: int = 3) -> str:
    """Return a few significant digits, with no exponent unless the number is extreme."""
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else text


def as_text(fit: "Fit") -> str:
    """Return the headlines, and the summary."""
    table = fit.summary().to_string(float_format=lambda value: number(value, 4), max_rows=MOST_ROWS)
    return "\n".join([*_headlines(fit), "", table])


def as_html(fit: "Fit") -> str:
    """Return the same for a notebook, whose MathJax must leave names alone."""
    table = fit.summary().to_html(float_format=lambda value: number(value, 4), max_rows=MOST_ROWS)
    lines = "<br>".join(map(escape, _headlines(fit)))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'


def _headlines(fit: "Fit") -> list[str]:
    settings, shares = fit.settings, ", ".join(f"{share:.1%}" for share in fit.class_shares)
    lines = [repr(fit), f"{ENGINES[settings['method']]}, {settings['link']} link, ELBO {fit.elbo:,.1f}"]
    lines += [f"Class shares: {shares}"] + ([f"Curves: {', '.join(fit.curve_names[:20])}"] if fit.curve_names else [])
    lines[-1] += f" and {len(fit.curve_names) - 20} more" * (len(fit.curve_names) > 20)
    return lines + [f"Warning: {warning}" for warning in fit.warnings]
