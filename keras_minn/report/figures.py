"""The figures of one output: the errors of its predictions, and those of the plain predictors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem.dataset import Dataset, with_outputs
from fem.output import Output

from ..engines import Compared
from ..engines.comparison import at_steps_of
from ..search.table import on_table
from .problems import optional
from .scores import Error, comparable, errors_of, mean_error, ridge_error

# The training error rests on about this many values, but on no fewer and no more than these samples.
_SCORED_VALUES, _FEWEST_SCORED, _MOST_SCORED = 1_000_000, 100, 1000
# On a very large mesh even the fewest take too long. Then these limits hold.
_MOST_SCORED_VALUES, _FEWEST_OF_ALL = 20_000_000, 10


@dataclass(frozen=True, eq=False)
class Figures:
    """What a report says of one output.

    Attributes:
        errors: that of each held-out sample.
        train_error: the mean over some of the samples that the model was trained on.
        baselines: the held-out errors of plain predictors, by their keys in the report.
        width: the number of values in one step.
        offset: of each component, which the errors are not relative to.
    """

    errors: np.ndarray
    train_error: float
    baselines: dict[str, float]
    width: int
    offset: np.ndarray | None = None

    @property
    def pictured_samples(self) -> dict[str, int]:
        order = np.argsort(self.errors)
        return {"median": int(order[len(order) // 2]), "worst": int(order[-1])}

    def for_report(self) -> dict[str, Any]:
        figures = {
            "test_error": self.errors.mean(),
            "test_error_median": np.median(self.errors),
            "test_error_worst": self.errors.max(),
            "output_width": self.width,
            "pictured_samples": self.pictured_samples,
            "baselines": self.baselines,
            "train_error": self.train_error,
        }
        return figures if self.offset is None else figures | {"offset": self.offset}


def scored_samples(train: Dataset) -> int:
    """How many training samples the training error rests on: fewer on a large mesh, where predicting is slow."""
    width = sum(output.steps * output.dim for output in train.output_parts)
    wanted = min(max(_FEWEST_SCORED, _SCORED_VALUES // width), _MOST_SCORED)
    affordable = max(_FEWEST_OF_ALL, _MOST_SCORED_VALUES // width)
    return min(len(train), wanted, affordable)


def figures_of(
    splits: Iterable[tuple[Dataset, Dataset]],
    fitted: Sequence[Compared],
    held_out: Sequence[Compared],
    times: np.ndarray | None,
    details: Mapping[str, Any],
    error: Error | None,
    problems: list[str],
) -> list[Figures]:
    """The figures of each output, from its predictions on samples that the model has `fitted` and has not.

    The plain predictors are trained and tested on each of the `splits`, at the model's `times`. `details` may hold
    the `seed` of the linear map, and `baselines` that are known already.
    """
    by_split = []
    counts = []
    for train, test in splits:
        by_split.append(_baselines(on_table(train, train), on_table(test, train), times, details, error, problems))
        counts.append(len(test))
    figures = []
    for seen, unseen, own in zip(fitted, held_out, zip(*by_split, strict=True), strict=True):
        shared = [key for key in own[0] if all(key in each for each in own)]
        baselines = {key: float(np.average([each[key] for each in own], weights=counts)) for key in shared}
        baselines |= details.get("baselines", {})
        train_error = float(np.mean(errors_of(*seen, error)))
        figures.append(
            Figures(errors_of(*unseen, error), train_error, baselines, unseen.truth.dim, unseen.truth.offset)
        )
    return figures


def _baselines(
    train: Dataset,
    test: Dataset,
    times: np.ndarray | None,
    details: Mapping[str, Any],
    error: Error | None,
    problems: list[str],
) -> list[dict[str, float]]:
    """The errors of the plain predictors, for each output."""
    found = []
    for known, output in zip(train.output_parts, test.output_parts, strict=True):
        truth = at_steps_of(times, output)
        own_train = with_outputs(train, [_at_times_of(truth, known)])
        own_test = with_outputs(test, [truth])
        baselines = {"training_mean": mean_error(own_train, own_test, error)}
        if "ridge" not in details.get("baselines", {}) and comparable(known):
            with optional(problems, "the linear map's error"):
                baselines["ridge"] = ridge_error(own_train, own_test, details.get("seed", 0), error)
        found.append(baselines)
    return found


def means_of(outputs: Collection[Mapping[str, Any]]) -> dict[str, Any]:
    """The means of several outputs' figures, as the top of a report has them."""
    means: dict[str, Any] = {}
    for key in ("test_error", "test_error_median", "test_error_worst", "train_error"):
        means[key] = np.mean([output[key] for output in outputs])
    baselines = [output["baselines"] for output in outputs]
    means["baselines"] = {}
    for key in baselines[0]:
        if all(key in each for each in baselines):
            means["baselines"][key] = np.mean([each[key] for each in baselines])
    return means


def _at_times_of(truth: Output, known: Output) -> Output:
    """The training runs at the steps at which the held-out ones are compared."""
    if truth.times is None:
        return known
    return known.on(np.nanmax(np.atleast_2d(truth.times), axis=0))
