"""Write a trained model's result folder."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named, with_outputs
from fem.output import Output

from ..folder.reading import GRAPH, model_identity
from ..folder.writing import new_folder, write_report
from .layout import models_of, outputs_of
from .scores import Error, comparable, errors_of, mean_error, ridge_error
from .verdict import verdict

_ERRORS = "test_error", "test_error_median", "test_error_worst", "train_error"


def scored_samples(train: Dataset) -> int:
    """How many training samples the training error rests on: fewer on a large mesh, where predicting is slow."""
    width = sum(output.steps * output.dim for output in train.output_parts)
    return min(len(train), 1000, max(100, 1_000_000 // width), max(10, 20_000_000 // width))


def write_results(
    out: str | Path,
    model: Any,
    train: Dataset,
    test: Dataset,
    history: Mapping[str, Sequence[float]],
    seconds: float,
    details: dict[str, Any],
    overwrite: bool = False,
    error: Error | None = None,
) -> dict[str, Any]:
    """Score `model`, write its result folder to `out`, and return the report.

    `history` holds a list per curve, a value an epoch. `details` is merged into the report. `error` maps
    truths and predictions to an error a sample; the default is the relative L2 error. Only the model, the test
    samples and the report are essential: if another part fails, it is left out with a warning.

    For named outputs the report has each one's figures under `outputs`, and their means at the top. `model` is a
    Keras model or, where shapes vary, the `Surrogate` from `fit_surrogate`.
    """
    from ..suggest import solved
    from ..surrogate.comparison import compared
    from ..surrogate.surrogate import steps_of
    from ..trust.bound import Calibration
    from ..trust.stored import BANDS_FILE, FILE, write_bands, write_trust
    from .page import write_page

    scored = np.linspace(0, len(train) - 1, scored_samples(train)).round().astype(int)
    fitted = [np.mean(errors_of(*pair, error)) for pair in compared(model, train.take(scored))]
    pairs, (times, span) = compared(model, test), steps_of(model)
    problems: list[str] = []
    shapes, plain = test.meshes is not None, _for_baselines(train, test)
    figures = {
        truth.name: _figures(
            with_outputs(plain[0], [known]), with_outputs(plain[1], [truth]), y, details, error, problems
        )
        | {"train_error": own}
        for known, (truth, y), own in zip(train.output_parts, pairs, fitted, strict=True)
    }
    scores = {"outputs": figures, **_means(figures.values())} if is_named(test) else figures[test.output_name]
    contents = {
        **scores,
        "seconds": round(seconds, 2),
        "parameters": _parameters(model),
        "train_samples": len(train),
        "test_samples": len(test),
        **({"shapes": "moved" if test.same_cells else "remeshed"} if shapes else {"input_width": test.inputs.shape[1]}),
        **({} if times is None else {"times": times, "span": span}),
        **details,
        "baselines": scores["baselines"],
        "verdict": [],
        "problems": problems,
    }
    with _optional(problems, "the verdict"):
        contents["verdict"] = _verdicts(contents, history)
    with new_folder(out, overwrite) as folder:
        _save(model, folder, test, problems)
        calibrations = [Calibration.of(*pair, times) for pair in pairs]
        with _optional(problems, folder / FILE):
            write_trust(folder, train, calibrations)
        with _optional(problems, folder / BANDS_FILE):
            write_bands(folder, test, pairs)
        if solved.is_parametric(train):
            with _optional(problems, folder / solved.FILE):
                solved.Solved.of(train, test).save(folder)
        with _optional(problems, "the pictures"):
            _draw(folder, contents, pairs, history, error)
        with _optional(problems, folder / "report.html"):
            write_page(folder, Path(out).resolve().name, contents, test, calibrations)
        report = write_report(
            folder, "surrogate", contents, 2 if is_named(test) or test.times is not None or shapes else 1
        )
    for problem in problems:  # only now, since a warning can be set to raise
        warnings.warn(f"{out}: {problem} The model is saved.", stacklevel=2)
    return report


def _save(model: Any, folder: Path, test: Dataset, problems: list[str]) -> None:
    from ..export import export_saved_model
    from ..networks.storage import write_graph
    from ..surrogate.surrogate import twin_of

    if test.meshes is not None:
        write_graph(folder / GRAPH, model.model)
        return test.save(folder / "test.npz")
    model.save(folder / "model.keras")
    test.save(folder / "test.npz")
    if twin := twin_of(model):
        with _optional(problems, folder / GRAPH):
            write_graph(folder / GRAPH, twin.graph, model_identity(folder / "model.keras"))
    with _optional(problems, folder / "saved_model"):
        export_saved_model(model, folder / "saved_model", test)


def _parameters(model: Any) -> int:
    if hasattr(model, "trainable_weights"):
        return sum(int(np.prod(weight.shape)) for weight in model.trainable_weights)
    return sum(array.size for weights in model.model.weights() for array in weights.values())


def _for_baselines(train: Dataset, test: Dataset) -> tuple[Dataset, Dataset]:
    """With inputs of one width, which describe the shape too where that varies."""
    if train.meshes is None:
        return train, test
    from ..surrogate.shapes import on_table, reference_mesh

    reference = reference_mesh(train)
    return on_table(train, reference), on_table(test, reference)


def _figures(
    train: Dataset, test: Dataset, y: np.ndarray, details: Mapping[str, Any], error: Error | None, problems: list[str]
) -> dict[str, Any]:
    """The test errors of one output's predictions `y`, and those of the plain predictors."""
    (known,), (truth,) = train.output_parts, test.output_parts
    if truth.times is not None:
        train = with_outputs(train, [known.on(np.nanmax(np.atleast_2d(truth.times), axis=0))])
    errors = errors_of(truth, y, error)
    order = np.argsort(errors)
    baselines = {"training_mean": mean_error(train, test, error), **details.get("baselines", {})}
    if "ridge" not in baselines and comparable(known):
        with _optional(problems, "the linear map's error"):
            baselines["ridge"] = ridge_error(train, test, details.get("seed", 0), error)
    return {
        "test_error": errors.mean(),
        "test_error_median": np.median(errors),
        "test_error_worst": errors.max(),
        "output_width": truth.dim,
        "pictured_samples": {"median": int(order[len(order) // 2]), "worst": int(order[-1])},
        "baselines": baselines,
    }


def _means(figures: Collection[Mapping[str, Any]]) -> dict[str, Any]:
    baselines = [each["baselines"] for each in figures]
    shared = [key for key in baselines[0] if all(key in each for each in baselines)]
    means = {key: np.mean([each[key] for each in figures]) for key in _ERRORS}
    return means | {"baselines": {key: np.mean([each[key] for each in baselines]) for key in shared}}


def _verdicts(contents: Mapping[str, Any], history: Mapping[str, Sequence[float]]) -> list[str]:
    """For named outputs, a paragraph on each."""
    if "outputs" not in contents:
        return verdict(contents, history)
    models = {name: model for _, model in models_of(contents) for name in model.get("outputs", ())}
    own = {name: {**contents, **models.get(name, {}), **figures} for name, figures in contents["outputs"].items()}
    return [f"{name}: {' '.join(verdict(report, history))}" for name, report in own.items()]


def _draw(
    folder: Path,
    contents: dict[str, Any],
    pairs: Sequence[tuple[Output, np.ndarray]],
    history: Mapping[str, Sequence[float]],
    error: Error | None,
) -> None:
    from . import pictures, samples

    figures: dict[str, Callable] = {"training": partial(pictures.training_figure, history)}
    for prefix, model in models_of(contents):
        if any(each.get("rate") for each in model.get("candidates") or ()):
            figures[f"{prefix}candidates"] = partial(pictures.candidates_figure, model)
    for (prefix, _, own), (truth, y) in zip(outputs_of(contents), pairs, strict=True):
        errors = errors_of(truth, y, error)
        figures[f"{prefix}errors"] = partial(pictures.errors_figure, errors, own["baselines"])
        if truth.times is not None:
            figures[f"{prefix}time"] = partial(pictures.time_figure, truth, y)
        if truth.space is None:
            figures[f"{prefix}parity"] = partial(samples.parity_figure, truth, y)
        for name, k in own["pictured_samples"].items() if truth.space or truth.times is not None else ():
            title = f"The {name} test {'sample' if truth.times is None else 'run'}: error {errors[k]:.2%}"
            figures[prefix + name] = partial(samples.sample_figure, truth.take([k]), y[k], title)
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
