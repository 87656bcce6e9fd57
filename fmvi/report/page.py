"""The report as one HTML file, which holds no script and asks for no other file."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from os import PathLike

import jinja2

from fmvi._utils.advice import Code
from fmvi._utils.errors import FitWarning
from fmvi._utils.writing import atomically
from fmvi.report.analysis import Analysis
from fmvi.report.class_evidence import class_evidence
from fmvi.report.covariate_sections import importance_of
from fmvi.report.findings import findings, headline, misfits, richer_models
from fmvi.report.parts import Section
from fmvi.report.sections import sections
from fmvi.results.parts import parts_of


def write_report(
    analysis: Analysis,
    path: str | PathLike[str],
    *,
    title: str | None = None,
    thresholds: Sequence[float] | None = None,
) -> None:
    """Write the findings, and every table and plot, to one HTML file.

    Args:
        thresholds: of the predictive checks. The default is round numbers near quantiles of y.
    """
    html = Report.of(analysis, title, thresholds).html()
    with atomically(path, "the report") as file:
        file.write(html.encode())


@dataclass(frozen=True)
class Report:
    """A page's contents. `read` is an account of the files that were read."""

    title: str
    findings: list[str]
    warnings: Sequence[str]
    sections: list[Section]
    read: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        title: str | None = None,
        thresholds: Sequence[float] | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> "Report":
        """Compute and draw everything."""
        fit, parts = analysis.fit, parts_of(analysis.fit.estimate)
        with warnings.catch_warnings(record=True) as caught:  # each table and plot would repeat its own
            warnings.simplefilter("always", FitWarning)
            importance = {name: importance_of(analysis, name) for name, part in parts.items() if part.design.terms}
            opening, evidence = class_evidence(analysis)
            doubts = fit.warnings + misfits(
                analysis.predictive_checks(thresholds), analysis.y_name, richer_models(analysis)
            )
            lines = headline(doubts) + opening + findings(analysis, importance)
            body = [evidence, *sections(analysis, importance, thresholds, settings or {})]
        for each in caught:
            if not isinstance(each.message, FitWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif not fit.estimate.record.has(getattr(each.message.args[0], "code", Code.OTHER)):
                doubts.append(each.message.args[0])
        has_classes = fit.n_classes > 1 and not analysis._is_yes_or_no
        title = title or f"{'Hidden classes' if has_classes else 'A model'} of {analysis.y_name}"
        return cls(title, lines, [*dict.fromkeys(doubts)], body)

    def html(self) -> str:
        """Return the page."""
        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["base64"] = lambda raw: base64.b64encode(raw).decode()
        template, style = (
            (files("fmvi.report") / name).read_text(encoding="utf-8") for name in ("page.html", "page.css")
        )
        return environment.from_string(template).render(report=self, style=style)
