"""Say where a report's errors come from, and in which form each output was learnt."""

from .._words import counted, percent
from .layout import Report

_FORMS = {
    "logarithm": "It is learnt by its logarithm.",
    "size and pattern": "Its size and its pattern are learnt apart.",
}


def source_of_errors(report: Report, unit: str) -> str:
    """What the test errors were measured on. `unit` says what a sample is called."""
    count = f"{report['test_samples']:,} {unit}"
    match report.get("validation"):
        case "cross-validated":
            sentence = (
                f"Relative errors on all {count}, each predicted by a model that was neither fitted nor tuned on it. "
                "The surrogate has learnt from all of them."
            )
        case "held out, then learnt":
            sentence = (
                f"Relative errors on {count} that had taken no part in training or in any choice. The surrogate has "
                "learnt from them since; the pictures show its predictions from before."
            )
        case _:
            return f"Relative errors on {count} that took no part in training or in any choice."
    if report.get("design") == "factorial":
        sentence += " The design is factorial, so whole levels were held out where they lie between others."
    return sentence


def notes_on_output(report: Report, name: str, figures: Report) -> list[str]:
    """Sentences on the form of one output, its offset, and the surrogate that training went on from."""
    notes = []
    if form := _FORMS.get(report.get("transforms", {}).get(name)):
        notes.append(form)
    if "offset" in figures:
        offset = ", ".join(f"{value:.6g}" for value in figures["offset"])
        notes.append(f"It hardly leaves {offset}, so its errors are relative to what is left without that.")
    if start := report.get("start"):
        notes.append(
            f"The surrogate that it went on from had an error of {percent(start['test_errors'][name])} after "
            f"{counted(start['train_samples'], 'sample')}; this one has {percent(figures['test_error'])} after "
            f"{report['train_samples']:,}."
        )
    return notes
