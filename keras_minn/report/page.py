"""``report.html``: a result folder on one page, which holds its pictures, runs no script and fetches nothing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset

from .._words import baseline_name, percent
from ..trust.held_out import HeldOut
from .layout import Report, models_of, outputs_of
from .markup import document, paragraphs, picture, table
from .method import source_of_errors

_COVERAGES = (0.8, 0.9, 0.95, 0.99)
_PICTURES = {
    "errors": "A histogram of the test errors",
    "time": "The test error against time",
    "parity": "Predictions against their true values",
    "median": "Truth, prediction and their difference for the median test sample",
    "worst": "Truth, prediction and their difference for the worst test sample",
    "candidates": "Each model's validation error against its predictions a second",
    "training": "The training curves",
}


def write_page(folder: Path, title: str, report: Report, held_out: HeldOut) -> None:
    """Write the page from the `report`'s figures and whichever pictures `folder` holds."""
    test = held_out.samples
    sections = _on_outputs(folder, report, held_out) | _on_models(folder, report)
    sections["Training"] = _training(report) + _pictures(folder, "", "training")
    sections["Data"] = _data(test)
    sections["Screening of the runs"] = _screening(report)
    sections["Left out"] = paragraphs(report["problems"])
    page = document(f"Surrogate report: {title}", report["verdict"], sections)
    # A file's name may hold bytes that are not text.
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _on_outputs(folder: Path, report: Report, held_out: HeldOut) -> dict[str, str]:
    """The sections on each output, by their headings."""
    unit = "samples" if held_out.samples.times is None else "whole runs"
    note = source_of_errors(report, unit)
    sections = {}
    for number, (prefix, name, figures) in enumerate(outputs_of(report)):
        of = f" of {name}" if name else ""
        charts = _pictures(folder, prefix, "errors", "time")
        sections[f"Test errors{of}"] = paragraphs([note]) + _errors(figures) + charts
        sections[f"Error bounds{of}"] = _bounds(held_out, number)
        sections[f"Peak{of}"] = _peak(figures.get("peak"))
        sections[f"Predictions{of}"] = _pictures(folder, prefix, "parity", "median", "worst")
    return sections


def _on_models(folder: Path, report: Report) -> dict[str, str]:
    """The section on each race, by its heading."""
    sections = {}
    for prefix, model in models_of(report):
        heading = "What was tried"
        if prefix:
            heading += f" for {', '.join(model.get('outputs', ()))}"
        texts = [text for text in (model.get("choice"), *model.get("caveats", ())) if text]
        chart = _pictures(folder, prefix, "candidates")
        sections[heading] = paragraphs(texts) + chart + _candidates(model.get("candidates") or ())
    return sections


def _errors(report: Mapping[str, Any]) -> str:
    own = [percent(report[key]) for key in ("test_error", "test_error_median", "test_error_worst")]
    rows = [("surrogate", *own)]
    for key, error in report["baselines"].items():
        rows.append((baseline_name(key), percent(error), "", ""))
    if report.get("paper_error"):
        rows.append(("the paper's, at full size", percent(report["paper_error"]), "", ""))
    return table(rows, ("", "mean", "median", "worst"))


def _bounds(held_out: HeldOut, number: int) -> str:
    size = np.median(held_out.calibrations[number].sizes, keepdims=True)
    coverages = _COVERAGES if size[0] > 0 else ()
    rows = []
    for coverage in coverages:
        with suppress(ValueError):  # too few test samples
            bound = held_out.margins[number].at(size, np.ones(1), coverage)[0]
            rows.append((f"{coverage:.0%}", f"{bound:.3g}", percent(bound / size[0])))
    if not rows:
        return paragraphs(["These test samples are too few for a bound."])
    note = (
        "For new inputs from the same source, and a prediction of the usual size. Near the training runs a bound is "
        "narrower, and far from them it is wider."
    )
    return paragraphs([note]) + table(rows, ("probability", "the error's L2 norm is at most", "relative"))


def _peak(peak: Mapping[str, Any] | None) -> str:
    if not peak:
        return ""
    rows = [("mean error", percent(peak["error"])), ("worst error", percent(peak["error_worst"]))]
    if peak["bias"] is not None and peak["shortfall"] is not None:
        rows.append((f"too {'low' if peak['bias'] < 0 else 'high'} on average by", percent(abs(peak["bias"]))))
        rows.append(("too low at most by", f"{peak['shortfall']:.3g}"))
    if peak["interval"] is not None:
        rows.append(("its 90% interval is usually", f"± {percent(peak['interval'])}"))
    return paragraphs(["The field's largest magnitude in each of the test samples."]) + table(rows)


def _candidates(candidates: Sequence[Mapping[str, Any]]) -> str:
    if not candidates:
        return ""
    header = "family", "validation error", "predictions a second", "seconds", "share in the model", "note"
    return table(map(_candidate, candidates), header)


def _candidate(candidate: Mapping[str, Any]) -> tuple[str, ...]:
    """Its row of the table. A figure that was never measured is left blank."""
    error = "" if candidate.get("validation_error") is None else percent(candidate["validation_error"])
    rate = f"{candidate['rate']:,.0f}" if candidate.get("rate") else ""
    share = percent(candidate["weight"]) if candidate.get("weight") else ""
    seconds = f"{candidate.get('seconds', 0):.1f}"
    return candidate["family"], error, rate, seconds, share, candidate.get("note") or ""


def _training(report: Mapping[str, Any]) -> str:
    rows = {
        "experiment": report.get("experiment"),
        "model": report.get("chosen") or report.get("model"),
        "parameters": f"{report['parameters']:,}",
        "training samples": f"{report['train_samples']:,}",
        "training error": percent(report["train_error"]),
        "outputs that never vary": report.get("fixed_outputs"),
        "time": f"{report['seconds']:,.0f} s",
    }
    if report.get("rate"):
        rows["predictions a second"] = f"{report['rate']:,.0f}"
    if "times" in report:
        rows["times"] = f"{report['times'][0]:g} to {report['times'][-1]:g}, trained to {report['span']:g}"
    rows["stopped"] = report.get("stop_reason")
    return table((name, value) for name, value in rows.items() if value)


def _screening(report: Report) -> str:
    """The runs that were left out or kept in spite of a doubt, and the outputs whose signs were aligned."""
    rows = []
    for key, fate in (("left_out", "left out"), ("suspect", "kept")):
        rows += [(run["run"], fate, run["cause"], run["reason"]) for run in report.get(key, ())]
    runs = table(rows, ("run", "", "cause", "evidence")) if rows else ""
    aligned = report.get("aligned_signs", ())
    return runs + paragraphs(f"The signs of {name!r} were arbitrary, and are aligned." for name in aligned)


def _data(test: Dataset) -> str:
    rows = []
    for part in test.input_parts:
        kind = _kind(part.space, "a load history" if part.loads else "plain parameters")
        if part.space and part.loads:
            kind += f", at each of {part.steps:,} steps"
        rows.append(("input", part.name, f"{part.columns.stop - part.columns.start:,}", kind))
    for output in test.output_parts:
        steps = "" if output.times is None else f" at each of {output.steps:,} steps"
        kind = _kind(output.space, "plain numbers", output.component_names)
        rows.append(("output", output.name, f"{output.dim:,}{steps}", kind))
    notes = []
    if test.parameter_names:
        notes.append(f"Parameters: {', '.join(test.parameter_names)}.")
    if test.meshes is not None:
        how = "the same cells, with their points moved" if test.same_cells else "each meshed anew"
        notes.append(f"The shapes vary: {how}. These sizes are those of the first test sample.")
    return table(rows, ("", "name", "values", "kind")) + paragraphs(notes)


def _kind(space: Any, without_space: str, component_names: tuple[str, ...] = ()) -> str:
    """What the values in `space` are, in words."""
    if space is None:
        return without_space
    if not hasattr(space, "mesh"):  # a NodeSet has none
        return "values at points"
    components = f", {space.components} components" if space.components > 1 else ""
    if component_names:
        components += f" ({', '.join(component_names)})"
    return f"degree {space.degree}{components}, on {len(space.mesh.cells):,} {space.mesh.cell_type} cells"


def _pictures(folder: Path, prefix: str, *kinds: str) -> str:
    """The pictures of these kinds that the folder holds, each embedded in its tag."""
    tags = []
    for kind in kinds:
        path = folder / f"{prefix}{kind}.png"
        if path.is_file():
            tags.append(picture(path.read_bytes(), _PICTURES[kind]))
    return "".join(tags)
