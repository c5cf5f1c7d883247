"""The figures of one output: the errors of its predictions, and those of the plain predictors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem.dataset import Dataset, with_outputs
from fem.output import Output

from ..engines import Compared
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
    """

    errors: np.ndarray
    train_error: float
    baselines: dict[str, float]
    width: int

    @property
    def pictured_samples(self) -> dict[str, int]:
        order = np.argsort(self.errors)
        return {"median": int(order[len(order) // 2]), "worst": int(order[-1])}

    def for_report(self) -> dict[str, Any]:
        return {
            "test_error": self.errors.mean(),
            "test_error_median": np.median(self.errors),
            "test_error_worst": self.errors.max(),
            "output_width": self.width,
            "pictured_samples": self.pictured_samples,
            "baselines": self.baselines,
            "train_error": self.train_error,
        }


def scored_samples(train: Dataset) -> int:
    """How many training samples the training error rests on: fewer on a large mesh, where predicting is slow."""
    width = sum(output.steps * output.dim for output in train.output_parts)
    wanted = min(max(_FEWEST_SCORED, _SCORED_VALUES // width), _MOST_SCORED)
    affordable = max(_FEWEST_OF_ALL, _MOST_SCORED_VALUES // width)
    return min(len(train), wanted, affordable)


def figures_of(
    train: Dataset,
    test: Dataset,
    fitted: Sequence[Compared],
    held_out: Sequence[Compared],
    details: Mapping[str, Any],
    error: Error | None,
    problems: list[str],
) -> list[Figures]:
    """The figures of each output, from its predictions on some of `train` and on all of `test`.

    `details` may hold the `seed` of the linear map, and `baselines` that are known already.
    """
    plain_train = on_table(train, train)
    plain_test = on_table(test, train)
    figures = []
    for known, seen, unseen in zip(train.output_parts, fitted, held_out, strict=True):
        own_train = with_outputs(plain_train, [_at_times_of(unseen.truth, known)])
        own_test = with_outputs(plain_test, [unseen.truth])
        baselines = {"training_mean": mean_error(own_train, own_test, error), **details.get("baselines", {})}
        if "ridge" not in baselines and comparable(known):
            with optional(problems, "the linear map's error"):
                baselines["ridge"] = ridge_error(own_train, own_test, details.get("seed", 0), error)
        train_error = float(np.mean(errors_of(*seen, error)))
        figures.append(Figures(errors_of(*unseen, error), train_error, baselines, unseen.truth.dim))
    return figures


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
