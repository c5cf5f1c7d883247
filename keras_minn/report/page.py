"""``report.html``: a result folder on one page, which holds its pictures, runs no script and fetches nothing."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

from fem import Dataset

from .._words import baseline_name, percent
from ..trust.bound import Calibration

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem }
h1, p { overflow-wrap: break-word }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.verdict { border-left: 4px solid #1f77b4; background: #f2f6fa; padding: .1rem 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #dde2e8 }
img { display: block; max-width: 100%; margin: 1rem 0 }
"""
_COVERAGES = (0.8, 0.9, 0.95, 0.99)


def write_page(folder: Path, title: str, report: Mapping[str, Any], test: Dataset, calibration: Calibration) -> None:
    """Write the page from the `report`'s figures and whichever pictures `folder` holds."""
    sections = {
        "Test errors": _errors(report) + _picture(folder / "errors.png", "A histogram of the test errors"),
        "Error bounds": _bounds(calibration),
        "Predictions": "".join(
            _picture(folder / f"{name}.png", f"Truth, prediction and their difference for the {name} test sample")
            for name in report["pictured_samples"]
        ),
        "What was tried": _paragraphs(filter(None, [report.get("choice"), *report.get("caveats", ())]))
        + _picture(folder / "candidates.png", "Each model's validation error against its predictions a second")
        + _candidates(report.get("candidates") or ()),
        "Training": _training(report) + _picture(folder / "training.png", "The training curves"),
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
        *(f"<h2>{heading}</h2>\n{body}" for heading, body in sections.items() if body),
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
    note = f"Relative errors on {report['test_samples']:,} samples that took no part in training or in any choice."
    return _paragraphs([note]) + _table(rows, ("", "mean", "median", "worst"))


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
        "stopped": report.get("stop_reason"),
    }
    return _table((name, value) for name, value in rows.items() if value)


def _data(test: Dataset) -> str:
    def describe(space: Any) -> str:
        if not hasattr(space, "mesh"):
            return "plain parameters" if space is None else "values at points"
        components = f", {space.components} components" if space.components > 1 else ""
        return f"degree {space.degree}{components}, on {len(space.mesh.cells):,} {space.mesh.cell_type} cells"

    rows = [("input", p.name, f"{p.columns.stop - p.columns.start:,}", describe(p.space)) for p in test.input_parts]
    rows.append(("output", test.output_name, f"{test.output_space.dim:,}", describe(test.output_space)))
    names = [f"Parameters: {', '.join(test.parameter_names)}."] if test.parameter_names else []
    return _table(rows, ("", "name", "values", "kind")) + _paragraphs(names)


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n" if cells else ""

    return f"<table>\n{line('th', header)}{''.join(line('td', row) for row in rows)}</table>\n"


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>\n" for text in texts)


def _picture(path: Path, description: str) -> str:
    if not path.is_file():
        return ""
    encoded = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">\n'
