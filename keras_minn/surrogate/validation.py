"""Get a model that has learnt from every run, and errors that no model has flattered.

The search first runs without one fold. If regressions win, and are cheap, it is repeated without each other fold, and
once on all runs for the model that is shipped. Each run is then predicted by a model whose choices were made without
its fold, and which was fitted to nearly all other runs. That is close to the shipped model, and never saw the run.

Otherwise the first fold alone gives the errors, and the model then learns it too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from tqdm.auto import tqdm

from fem import Dataset
from fem.shapes import stacked
from fem.times import interpolation
from keras_minn.engines import Compared, compared
from keras_minn.engines.comparison import at_steps_of
from keras_minn.engines.native_engine import NativeEngine
from keras_minn.native.runner import Runner
from keras_minn.networks.model import Model
from keras_minn.search.extension import extended
from keras_minn.search.fit import Fit, Settings, search
from keras_minn.search.machine import Machine
from keras_minn.search.record import with_networks_of

from .folds import Fold
from .split import Split

_AFTERWARDS = 0.15  # of the time, that the first search leaves for the other folds or for the last runs
_SHORTEST = 0.5  # of the time that the regressions took in the first search: a fold with less is not worth trying
_LEFT_OUT = 0.04  # of the runs, at a time, when a fold's model is fitted again
_FOR_REFITS = 0.4  # of a fold's time
_FOR_SHIPPED = 2  # the last search gets so many times the time of a fold's


class Method(StrEnum):
    """Where the reported errors come from."""

    HELD_OUT = "held out"  # from runs that the model has never seen
    REFITTED = "held out, then learnt"
    CROSS_VALIDATED = "cross-validated"


@dataclass(frozen=True, eq=False)
class Validated:
    """The model to ship, and the predictions that judge it.

    Attributes:
        split: its `test` has the runs that are predicted in `pairs`.
        scored: the model that made those predictions, if it has networks and is not the shipped one.
    """

    fit: Fit
    method: Method
    split: Split
    pairs: Sequence[Compared]
    scored: Model | None = None

    @property
    def learnt(self) -> Dataset:
        """The runs that the model has learnt or, where they were too large to keep whole, most of them."""
        return self.split.train if self.split.whole is None else self.split.whole

    @property
    def learnt_count(self) -> int:
        is_added = self.method is Method.REFITTED
        return len(self.split.train) + len(self.split.test) if is_added else len(self.split.train)

    @property
    def held_together(self) -> np.ndarray:
        """A label for each test run. Those with one label were unknown to the model that predicted any of them."""
        split = self.split
        if self.method is not Method.CROSS_VALIDATED:
            return np.zeros(len(split.test), int)
        labels = split.groups.copy()
        for number, fold in enumerate(split.folds):
            if fold.levels:
                labels[fold.scored] = -1 - number
        return labels

    def baseline_splits(self) -> Iterator[tuple[Dataset, Dataset]]:
        """The runs to train and to test a plain predictor on, so that it is judged as the model was."""
        split = self.split
        if self.method is not Method.CROSS_VALIDATED:
            yield split.train, split.test
            return
        for fold in split.folds:
            yield _without(split.test, fold.hidden), split.test.take(fold.scored)


def validated(split: Split, settings: Settings, machine: Machine) -> Validated:
    """Search within the settings' time. Test runs that the user has set aside are never learnt."""
    if not split.folds:
        fit = search(split.train, settings, machine)
        return Validated(fit, Method.HELD_OUT, split, compared(NativeEngine(fit.model), split.test))

    deadline = machine.clock() + settings.time_budget
    first_settings = replace(settings, time_budget=(1 - _AFTERWARDS) * settings.time_budget, whole=settings.time_budget)
    first = search(split.train, first_settings, machine)
    deadline -= min(first.resumed_after, first_settings.time_budget)
    if split.whole is not None and not first.recipe.has_networks:
        each = (deadline - machine.clock()) / (len(split.folds) + _FOR_SHIPPED)
        if each >= _SHORTEST * first.recipe.progress.closed_form_seconds:
            quick = replace(first_settings, time_budget=each, verbose=0, checkpoint=None, networks=False)
            quick = replace(quick, morph=first.recipe.shaping)
            return _cross_validated(first, split, split.whole, quick, machine, settings.verbose)

    pairs = compared(NativeEngine(first.model), split.test)
    networks = sum(len(part.networks()) for part in first.model.parts)
    seconds = deadline - machine.clock() - networks * settings.closing
    model = extended(first.recipe, split.test.samples, seconds, machine)
    scored = first.model if networks else None
    return Validated(replace(first, model=model), Method.REFITTED, split, pairs, scored)


def _cross_validated(
    first: Fit, split: Split, whole: Dataset, quick: Settings, machine: Machine, verbose: int
) -> Validated:
    """`quick` are the settings of one fold."""
    shipped = search(whole, replace(quick, time_budget=_FOR_SHIPPED * quick.time_budget), machine)
    times = shipped.model.times
    truths = [at_steps_of(times, output) for output in whole.output_parts]
    for_search = replace(quick, time_budget=(1 - _FOR_REFITS) * quick.time_budget)
    by_run: dict[int, list[np.ndarray]] = {}
    for k, fold in enumerate(tqdm(split.folds, "cross-validating", unit="fold", leave=False, disable=not verbose)):
        deadline = machine.clock() + quick.time_budget
        fit = first if k == 0 else search(_without(whole, fold.hidden), for_search, machine)
        for model, rows in _models_of_fold(fit, fold, split, deadline, machine):
            by_run |= _predicted(model, whole, rows, times)
    pairs = []
    for place, truth in enumerate(truths):
        predictions = [by_run[row][place] for row in range(len(whole))]
        if truth.times is not None:
            predictions = [each[: truth.steps] for each in predictions]
        pairs.append(Compared(truth, stacked(predictions)))
    shipped = replace(
        shipped, details=with_networks_of(first.details, shipped.details), resumed_after=first.resumed_after
    )
    all_tested = replace(split, train=whole, test=whole, test_rows=np.arange(len(whole)))
    return Validated(shipped, Method.CROSS_VALIDATED, all_tested, pairs)


def _models_of_fold(
    fit: Fit, fold: Fold, split: Split, deadline: float, machine: Machine
) -> Iterator[tuple[Model, np.ndarray]]:
    """Models, each with rows of the fold that it has not seen. While there is time, they learn the fold's others."""
    assert split.whole is not None
    groups = split.groups[fold.scored]
    own = np.unique(groups)
    size = max(1, round(_LEFT_OUT * (split.groups.max() + 1)))
    pieces = np.array_split(own, math.ceil(len(own) / size))
    for k, piece in enumerate(pieces):
        if fold.levels or len(pieces) == 1 or machine.clock() > deadline:
            yield fit.model, fold.scored[np.isin(groups, np.concatenate(pieces[k:]))]
            return
        is_left_out = np.isin(groups, piece)
        others = split.whole.samples.take(fold.scored[~is_left_out])
        yield extended(fit.recipe, others, 0.0, machine), fold.scored[is_left_out]


def _predicted(model: Model, data: Dataset, rows: np.ndarray, times: np.ndarray | None) -> dict[int, list[np.ndarray]]:
    """For each row, the prediction of each output. Runs are given at `times`."""
    runner = Runner(model)
    by_run = {}
    for row in rows.tolist():
        outputs = [each[0] for each in runner(data.inputs[row][None], data.samples.meshes[row]).values()]
        if times is not None and model.times is not None:
            matrix = interpolation(model.times, times.clip(*model.times[[0, -1]])).astype(np.float32)
            outputs = [matrix @ each if each.ndim == 2 else each for each in outputs]
        by_run[row] = outputs
    return by_run


def _without(data: Dataset, rows: np.ndarray) -> Dataset:
    return data.take(np.setdiff1d(np.arange(len(data)), rows))
