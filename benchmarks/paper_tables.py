"""Write the tables of `docs/paper.md` from `docs/reports/`: `python -m benchmarks.paper_tables`."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks import markdown
from fem.files import atomic_path
from keras_minn.experiments.spec import Adam
from keras_minn.experiments.table import EXPERIMENTS

DOCS = Path(__file__).resolve().parents[1] / "docs"
SUPPORTS = (0.125, 0.2, 0.4, 0.8, 1.6, 4)
INITIALIZERS = ("mesh_he", "mesh_total")
FAITHFUL = ("distance", "area", "maximal", "porous-media")
VARIANTS = {"": "", "paper-mesh": ", the rerun's meshes", "wider": ", width 0.006 (our inference)"}
LABELS = {"minn": "mesh-informed", "dense": "dense", "fno": "FNO", "pod-deeponet": "POD-DeepONet"}

Reports = dict[str, dict[str, Any]]


def _figure(value: float) -> str:
    return f"{value:.2f}" if value >= 0.1 else f"{value:.2g}"


def _errors(report: dict[str, Any]) -> list[str]:
    return [_figure(100 * report[key]) for key in ("test_error", "train_error")]


def _minutes(report: dict[str, Any]) -> str:
    """The time to train. A run that shared the cores has no clock time worth giving, and records the processor's."""
    if "cpu_seconds" in report:
        return f"{report['cpu_seconds'] / 60:.1f} CPU"
    return f"{report['seconds'] / 60:.1f}"


def _verdict(report: dict[str, Any]) -> str:
    return "met" if report["test_error"] <= report["paper_error"] else "**missed**"


def _method(report: dict[str, Any]) -> str:
    adam = report["recipe"]["adam"]
    optimiser = Adam(**adam).name if adam else "L-BFGS"
    end = "time limit" if "time limit" in report["stop_reason"] else f"{report['epochs']} epochs"
    return f"{optimiser}, {end}"


def _result(name: str, variant: str, report: dict[str, Any], automatic: dict[str, Any] | None) -> tuple[str, ...]:
    """One row of the main table. A baseline's leaves out what the row above it says."""
    title = size = verdict = best = ""
    if report["model"] == "minn":
        title = f"[`{name}`](#{name}){VARIANTS[variant]}"
        nodes = EXPERIMENTS[name].nodes
        size = f"{report['output_width']:,} ({format(nodes, ',') if nodes else 'not given'})"
        verdict = _verdict(report)
    if automatic:
        best = f"**{_errors(automatic)[0]}**"
    figures = LABELS[report["model"]], f"{100 * report['paper_error']:.2f}", *_errors(report)
    cost = f"{report['parameters'] / 1e6:.2f}M", _minutes(report), _method(report)
    return title, size, *figures, verdict, *cost, best


def results(reports: Reports) -> str:
    rows = []
    for name, experiment in EXPERIMENTS.items():
        for variant in ("", *experiment.baselines, *list(VARIANTS)[1:]):
            run = f"{name}.{variant}".rstrip(".")
            if run in reports:
                rows.append(_result(name, variant, reports[run], reports.get(f"{run}.auto")))
    header = "problem", "dofs (paper)", "network", "paper, %", "ours, %", "on training data, %", "target"
    return markdown((*header, "weights", "minutes", "training", "automatic, %"), rows)


def faithful(reports: Reports) -> str:
    rows = []
    for name in FAITHFUL:
        if report := reports.get(f"{name}.faithful"):
            figures = f"{100 * report['paper_error']:.2f}", *_errors(report), _verdict(report)
            rows.append((f"`{name}`", *figures, report["epochs"], _minutes(report), _errors(reports[name])[0]))
    header = "problem", "paper, %", "`--faithful`, %", "on training data, %", "target", "epochs", "minutes"
    return markdown((*header, "our recipe, %"), rows)


def automatic(reports: Reports) -> str:
    rows = []
    for name in EXPERIMENTS:
        if report := reports.get(f"{name}.auto"):
            times = f"{report['time_budget']:.0f}", f"{report['seconds']:.0f}"
            shares: Counter[str] = Counter()
            for candidate in report["candidates"]:
                shares[candidate["family"]] += candidate["weight"]
            chosen = ", ".join(f"{family} ({share:.0%})" for family, share in shares.most_common() if share)
            ratio = f"{report['test_error'] / report['paper_error']:.2g}"
            rows.append((f"`{name}`", *times, ratio, f"{report['rate']:,.0f}", chosen))
    header = "problem", "budget, s", "used, s", "error over the paper's", "predictions a second", "chosen"
    return markdown(header, rows)


def _study(reports: Reports, prefix: str, values: tuple) -> str:
    runs = [(value, reports[f"{prefix}.{value}"]) for value in values if f"{prefix}.{value}" in reports]
    rows = [(value, f"{run['parameters']:,}", *_errors(run), f"{run['seconds'] / 60:.1f}") for value, run in runs]
    return markdown((prefix, "weights", "test error, %", "training error, %", "minutes"), rows)


def _check(check: dict[str, Any]) -> tuple[Any, ...]:
    truth, (low, high) = check["solver_mean"], check["solver_band"]
    corrected, band = check["corrected_mean"], check["corrected_band"]
    met = abs(corrected / truth - 1) <= 0.03 or low <= corrected <= high
    solved, estimated = f"{truth:.4f} ± {(high - low) / 2:.4f}", f"{corrected:.4f} ± {(band[1] - band[0]) / 2:.4f}"
    return check["lambda"], solved, f"{check['surrogate_mean']:.4f}", estimated, "met" if met else "**missed**"


def uq(reports: Reports) -> str:
    if not (report := reports.get("uq")):
        return ""
    line, times = report["line"], report["times"]
    header = "lambda", "E[Q], solver", "surrogate alone, on the same inputs", "corrected, on others", "target"
    return (
        markdown(header, [_check(check) for check in report["checks"]])
        + f"\n\nThe surrogate has a test error of {report['surrogate_test_error']:.2%} after {times['training']:.0f} s "
        f"of training. It predicts {report['samples'] / times['predicting']:,.0f} samples a second, "
        f"{times['solving_extrapolated'] / times['predicting']:.1f} times as fast as the solver.\n"
        f"The line is `log E[Q] = {line['intercept']:.2f} {line['slope']:+.3f} lambda`, with R² = "
        f"{line['r_squared']:.3f} (the paper: 0.987).\nThe {report['samples']:,} samples and their corrections took "
        f"{times['surrogate']:.0f} s, or {times['surrogate_with_training']:.0f} s with the training and its data."
        f"\nSolving each would take {times['solver_extrapolated']:.0f} s, extrapolated from "
        f"{times['timed_solves']:,} solves. Both include drawing the inputs."
    )


def page() -> str:
    """`docs/paper.md` with what stands between its markers up to date."""
    reports = {path.stem: json.loads(path.read_text()) for path in (DOCS / "reports").glob("*.json")}
    tables = {
        "results": results(reports),
        "faithful": faithful(reports),
        "automatic": automatic(reports),
        "supports": _study(reports, "support", SUPPORTS),
        "starts": _study(reports, "start", INITIALIZERS),
        "uq": uq(reports),
    }
    return re.sub(
        r"<!-- table: (\w+) -->.*?<!-- end -->",
        lambda found: f"<!-- table: {found[1]} -->\n{tables[found[1]]}\n<!-- end -->",
        (DOCS / "paper.md").read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )


def write_tables() -> None:
    with atomic_path(DOCS / "paper.md", overwrite=True) as path:
        path.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    write_tables()
