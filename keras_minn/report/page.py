"""``report.html``: a result folder on one page, which holds its pictures, runs no script and fetches nothing."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from fem import Dataset

from .._words import baseline_name, percent
from ..trust.bound import Calibration
from .layout import Report, models_of, outputs_of

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem }
h1, h2, p { overflow-wrap: break-word }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.verdict { border-left: 4px solid #1f77b4; background: #f2f6fa; padding: .1rem 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #dde2e8 }
img { display: block; max-width: 100%; margin: 1rem 0 }
"""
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


def write_page(folder: Path, title: str, report: Report, test: Dataset, calibrations: Sequence[Calibration]) -> None:
    """Write the page from the `report`'s figures and whichever pictures `folder` holds."""
    sections, unit = {}, "samples" if test.times is None else "whole runs"
    for (prefix, name, own), calibration in zip(outputs_of(report), calibrations, strict=True):
        of, pictures = f" of {name}" * bool(name), partial(_pictures, folder, prefix)
        note = f"Relative errors on {report['test_samples']:,} {unit} that took no part in training or in any choice."
        sections[f"Test errors{of}"] = _paragraphs([note]) + _errors(own) + pictures("errors", "time")
        sections[f"Error bounds{of}"] = _bounds(calibration)
        sections[f"Predictions{of}"] = pictures("parity", "median", "worst")
    for prefix, model in models_of(report):
        sections["What was tried" + f" for {', '.join(model.get('outputs', ()))}" * bool(prefix)] = (
            _paragraphs(filter(None, [model.get("choice"), *model.get("caveats", ())]))
            + _pictures(folder, prefix, "candidates")
            + _candidates(model.get("candidates") or ())
        )
    sections |= {
        "Training": _training(report) + _pictures(folder, "", "training"),
        "Data": _data(test),
        "Left out": _paragraphs(report["problems"]),
    }
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Surrogate report: {escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>Surrogate report: {escape(title)}</h1>",
        f'<div class="verdict">{_paragraphs(report["verdict"])}</div>',
        *(f"<h2>{escape(heading)}</h2>\n{body}" for heading, body in sections.items() if body),
        "</body>\n</html>\n",
    ]
    # A file's name may hold bytes that are not text.
    (folder / "report.html").write_text("\n".join(lines), encoding="utf-8", errors="replace")


def _errors(report: Mapping[str, Any]) -> str:
    rows = [
        ("surrogate", *(percent(report[f"test_error{key}"]) for key in ("", "_median", "_worst"))),
        *((baseline_name(key), percent(value), "", "") for key, value in report["baselines"].items()),
    ]
    if report.get("paper_error"):
        rows.append(("the paper's, at full size", percent(report["paper_error"]), "", ""))
    return _table(rows, ("", "mean", "median", "worst"))


def _bounds(calibration: Calibration) -> str:
    rows, size = [], calibration.sizes.mean(keepdims=True)
    for coverage in _COVERAGES if size[0] > 0 else ():
        with suppress(ValueError):  # too few test samples
            bound = calibration.at_sizes(size, coverage)[0]
            rows.append((f"{coverage:.0%}", f"{bound:.3g}", percent(bound / size[0])))
    if not rows:
        return _paragraphs(["These test samples are too few for a bound."])
    note = "For new inputs from the same source, and a prediction of average size:"
    return _paragraphs([note]) + _table(rows, ("probability", "the error's L2 norm is at most", "relative"))


def _candidates(candidates: Sequence[Mapping[str, Any]]) -> str:
    rows = [
        (
            each["family"],
            "" if each.get("validation_error") is None else percent(each["validation_error"]),
            f"{each['rate']:,.0f}" if each.get("rate") else "",
            f"{each.get('seconds', 0):.1f}",
            percent(each["weight"]) if each.get("weight") else "",
            each.get("note") or "",
        )
        for each in candidates
    ]
    header = "family", "validation error", "predictions a second", "seconds", "share in the model", "note"
    return _table(rows, header) if rows else ""


def _training(report: Mapping[str, Any]) -> str:
    rows = {
        "experiment": report.get("experiment"),
        "model": report.get("chosen") or report.get("model"),
        "parameters": f"{report['parameters']:,}",
        "training samples": f"{report['train_samples']:,}",
        "training error": percent(report["train_error"]),
        "outputs that never vary": report.get("fixed_outputs"),
        "time": f"{report['seconds']:,.0f} s",
        "predictions a second": report.get("rate") and f"{report['rate']:,.0f}",
        "times": "times" in report
        and f"{report['times'][0]:g} to {report['times'][-1]:g}, trained to {report['span']:g}",
        "stopped": report.get("stop_reason"),
    }
    return _table((name, value) for name, value in rows.items() if value)


def _data(test: Dataset) -> str:
    def describe(space: Any, plain: str) -> str:
        if not hasattr(space, "mesh"):
            return plain if space is None else "values at points"
        components = f", {space.components} components" if space.components > 1 else ""
        return f"degree {space.degree}{components}, on {len(space.mesh.cells):,} {space.mesh.cell_type} cells"

    rows = []
    for part in test.input_parts:
        kind = describe(part.space, "a load history" if part.loads else "plain parameters")
        rows.append(("input", part.name, f"{part.columns.stop - part.columns.start:,}", kind))
    for each in test.output_parts:
        steps = "" if each.times is None else f" at each of {each.steps:,} steps"
        rows.append(("output", each.name, f"{each.dim:,}{steps}", describe(each.space, "plain numbers")))
    names = [f"Parameters: {', '.join(test.parameter_names)}."] if test.parameter_names else []
    return _table(rows, ("", "name", "values", "kind")) + _paragraphs(names)


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n" if cells else ""

    return f"<table>\n{line('th', header)}{''.join(line('td', row) for row in rows)}</table>\n"


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>\n" for text in texts)


def _pictures(folder: Path, prefix: str, *kinds: str) -> str:
    """Those that the folder holds."""
    paths = {kind: folder / f"{prefix}{kind}.png" for kind in kinds}
    encoded = {kind: base64.b64encode(path.read_bytes()).decode() for kind, path in paths.items() if path.is_file()}
    return "".join(f'<img alt="{escape(_PICTURES[k])}" src="data:image/png;base64,{x}">\n' for k, x in encoded.items())
