"""The report's sections on courses, profiles of outcomes, and times to an event."""

from collections.abc import Iterator
from functools import partial

from fmvi.inference.diagnostics.records import CHECKED_ROWS
from fmvi.model.responses import Responses
from fmvi.report import records
from fmvi.report.analysis import Analysis
from fmvi.report.parts import MOST_FUNCTIONS, Listing, Picture, Section, left_out


def record_sections(analysis: Analysis, family: Responses) -> Iterator[Section]:
    """Yield those that the fit has anything for."""
    fit, courses = analysis.fit, records.courses_of(analysis)
    if shown := courses[:MOST_FUNCTIONS]:
        yield Section(
            "Each class's course",
            "The thick lines are the classes' means with 95% bands, with the other covariates at their averages. The "
            f"thin ones are some subjects, in the colour of their likeliest "
            f"class.{left_out(len(courses), MOST_FUNCTIONS)}",
            [
                Picture.of(
                    f"course of {y} along {x}", partial(records.plot_courses, analysis, x, outcome=y), (4.6, 3.4)
                )
                for y, x in shown
            ],
            [Listing(f"course of {y} along {x}", fit.trajectories(x, outcome=y)) for y, x in shown],
        )
    if len(table := records.profiles(analysis)) and (len(family.outcomes) > 1 or not courses):
        rows = min(table["outcome"].nunique(), records.MOST_ROWS)
        listings = [Listing("profiles", table, "Each class's mean of each outcome, or its share of each level.")]
        if len(family.outcomes) > 1:
            caption = (
                "The model takes the outcomes to be independent within a class. A p_value below 0.05 says that two are "
                "not, which can make false classes. It is adjusted for the number of pairs."
            )
            listings.append(
                Listing("dependence", fit.dependence(analysis.data[:: len(analysis.data) // CHECKED_ROWS + 1]), caption)
            )
        yield Section(
            "Each class's profile",
            f"How each class differs from the whole sample in each "
            f"outcome.{left_out(table['outcome'].nunique(), rows)}",
            [Picture.of("profiles", partial(records.plot_profiles, analysis), (4.6, 1.9 + 0.2 * rows))],
            listings,
        )
    if any(own.is_event for own in family.outcomes):
        yield Section(
            "Survival",
            "The Kaplan–Meier curve assumes no model, so the fitted line should stay in its band. If some subjects are "
            "cured, both level off at their share.",
            [Picture.of("survival", partial(records.plot_survival, analysis), (4.6, 3.4))],
            [
                Listing("events", records.event_counts(analysis), "A time is censored if follow-up ended first."),
                Listing("survival", records.survival(analysis)),
            ],
        )
