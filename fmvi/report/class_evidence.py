"""The report's opening: whether classes predict new subjects better than one group does."""

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.report.analysis import Analysis
from fmvi.report.parts import Listing, Section
from fmvi.selection.model_choice import CHOICE_ERRORS, ModelChoice, is_clear

TITLE = "Are there classes?"
CAPTION = (
    "elpd is the held-out log density, in nats: higher is better. Its difference is from the best. An entropy of 1 is "
    "a perfect classification. Other mixtures that left a class nearly empty are not shown."
)


def class_evidence(analysis: Analysis) -> tuple[list[str], Section]:
    """Return the findings, if there are any, and the section that supports them."""
    if analysis._is_yes_or_no:
        return [], Section(TITLE, "The response has only two values, so it cannot show whether there are.")
    try:
        choice = analysis.rivals()
    except InputError as error:
        return [], Section(TITLE, f"This was not checked. {error}")
    text = (
        "The simplest model was chosen that predicts held-out subjects about as well as the best one that was tried."
        if analysis.choice is not None
        else "The model was fitted with other numbers of classes, and set against single groups: plain, skewed, and "
        "with a regression on the covariates. The row marked as chosen is the simplest that predicts about as well as "
        f"the best. {Remedy('choose_model')} would try more kinds of mixture."
    )
    if (n := choice.fit.estimate.record.n_subjects) < analysis.fit.estimate.record.n_subjects - 1:
        text += f" A random {n:,} of the subjects were used."
    if step := choice.model.resolution:
        text += f" Every model took y to be rounded to steps of {step:g}."
    findings = [_finding(analysis, choice)]
    if choice.n_classes not in (choice.table["n_classes"].min(), analysis.fit.n_classes):
        how = "better than" if choice.n_classes > analysis.fit.n_classes else "at least about as well as"
        findings.append(f"A mixture of {choice.n_classes} classes predicts {how} this fit does.")
    return findings, Section(TITLE, text, listings=[Listing("models", choice.table.drop(columns="se"), CAPTION)])


def _finding(analysis: Analysis, choice: ModelChoice) -> str:
    if choice.gain is None or choice.gain_se is None:
        return "No mixture that was tried kept all its classes, so there is no evidence for them."
    is_own = analysis.choice is None and analysis.fit.n_classes > choice.table["n_classes"].min()
    comparison = (
        f"{f'The {analysis.fit.n_classes} classes predict' if is_own else 'The best mixture tried predicts'} held-out "
        f"subjects {abs(choice.gain):,.1f} nats {'better' if choice.gain > 0 else 'worse'} than the best single "
        f"group, which is {choice.single_group}. The standard error is {choice.gain_se:,.1f}."
    )
    if is_clear(choice.gain, choice.gain_se):
        return f"{comparison} So classes describe the data better, though they need not be distinct kinds."
    if is_clear(choice.gain, choice.gain_se, CHOICE_ERRORS):
        return f"{comparison} So the data lean towards classes, but do not show that they exist."
    if is_own:
        return f"{comparison} So this fit is no evidence that classes exist. Try {Remedy('choose_model')}."
    return f"{comparison} So one group is enough."
