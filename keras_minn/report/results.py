"""Write a trained model's result folder."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..folder.reading import GRAPH, model_identity
from ..folder.writing import new_folder, write_report

if TYPE_CHECKING:
    import keras

    from fem import Dataset


def scored_samples(train: Dataset) -> int:
    """How many training samples the training error rests on: fewer on a large mesh, where predicting is slow."""
    return min(len(train), 1000, max(100, 1_000_000 // train.outputs.shape[1]))


def write_results(
    out: str | Path,
    model: keras.Model,
    train: Dataset,
    test: Dataset,
    history: Mapping[str, Sequence[float]],
    seconds: float,
    details: dict[str, Any],
    overwrite: bool = False,
    error: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> dict[str, Any]:
    """Score `model`, write its result folder to `out`, and return the report.

    `history` holds a list per curve, a value an epoch. `details` is merged into the report. `error` maps
    truths and predictions to an error a sample; the default is the relative L2 error. Only the model, the test
    samples and the report are essential: if another part fails, it is left out with a warning.
    """
    from ..export import export_saved_model
    from ..networks.storage import write_graph
    from ..surrogate.surrogate import predict, twin_of
    from ..trust.bound import Calibration
    from ..trust.stored import FILE, write_trust
    from .page import write_page
    from .scores import mean_error, relative_l2, ridge_error
    from .verdict import verdict

    error = error or partial(relative_l2, test.output_space)
    predictions = predict(model, test.inputs)
    errors = np.asarray(error(test.outputs, predictions))
    order = np.argsort(errors)
    shown = {"median": int(order[len(order) // 2]), "worst": int(order[-1])}
    scored = train.take(np.linspace(0, len(train) - 1, scored_samples(train)).round().astype(int))
    baselines = {"training_mean": mean_error(train, test, error), **details.get("baselines", {})}
    problems: list[str] = []
    if "ridge" not in baselines:
        with _optional(problems, "the linear map's error"):
            baselines["ridge"] = ridge_error(train, test, details.get("seed", 0), error)
    contents = {
        "test_error": errors.mean(),
        "test_error_median": np.median(errors),
        "test_error_worst": errors.max(),
        "train_error": np.mean(error(scored.outputs, predict(model, scored.inputs))),
        "seconds": round(seconds, 2),
        "parameters": sum(int(np.prod(weight.shape)) for weight in model.trainable_weights),
        "train_samples": len(train.inputs),
        "test_samples": len(test.inputs),
        "input_width": test.inputs.shape[1],
        "output_width": test.outputs.shape[1],
        "pictured_samples": shown,
        **details,
        "baselines": baselines,
        "verdict": [],
        "problems": problems,
    }
    with _optional(problems, "the verdict"):
        contents["verdict"] = verdict(contents, history)
    with new_folder(out, overwrite) as folder:
        model.save(folder / "model.keras")
        test.save(folder / "test.npz")
        if twin := twin_of(model):
            with _optional(problems, folder / GRAPH):
                write_graph(folder / GRAPH, twin.graph, model_identity(folder / "model.keras"))
        with _optional(problems, folder / "saved_model"):
            export_saved_model(model, folder / "saved_model", test)
        calibration = Calibration.of(test, predictions)
        with _optional(problems, folder / FILE):
            write_trust(folder, train, calibration)
        with _optional(problems, "the pictures"):
            _draw(folder, contents, test, predictions, errors, history)
        with _optional(problems, folder / "report.html"):
            write_page(folder, Path(out).resolve().name, contents, test, calibration)
        report = write_report(folder, "surrogate", contents)
    for problem in problems:  # only now, since a warning can be set to raise
        warnings.warn(f"{out}: {problem} The model is saved.", stacklevel=2)
    return report


def _draw(
    folder: Path,
    contents: dict[str, Any],
    test: Dataset,
    predictions: np.ndarray,
    errors: np.ndarray,
    history: Mapping[str, Sequence[float]],
) -> None:
    from .pictures import candidates_figure, errors_figure, sample_figure, training_figure

    figures: dict[str, Callable] = {
        "errors": partial(errors_figure, errors, contents["baselines"]),
        "training": partial(training_figure, history),
    }
    if any(each.get("rate") for each in contents.get("candidates") or ()):
        figures["candidates"] = partial(candidates_figure, contents)
    for name, k in contents["pictured_samples"].items():
        title = f"The {name} test sample: error {errors[k]:.2%}"
        figures[name] = partial(sample_figure, test.output_space, test.outputs[k], predictions[k], title)
    for name, draw in figures.items():
        with _optional(contents["problems"], folder / f"{name}.png"):
            draw().savefig(folder / f"{name}.png")


@contextmanager
def _optional(problems: list[str], part: str | Path) -> Iterator[None]:
    """Note a failure in `problems` and go on, leaving nothing of `part` if it is a file or folder."""
    try:
        yield
    except Exception as error:  # noqa: BLE001 - nothing here is worth the loss of a trained model
        cause = (str(error).strip().partition("\n")[0] or type(error).__name__)[:200]
        if isinstance(part, Path):
            shutil.rmtree(part, ignore_errors=True)
            part.unlink(missing_ok=True)
            cause, part = cause.replace(f"{part.parent}{os.sep}", ""), part.name
        problems.append(f"Left out {part} ({cause}).")
