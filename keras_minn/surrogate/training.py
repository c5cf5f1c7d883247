"""From snapshots to a surrogate within a time budget, with no architecture to choose."""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

from fem import Dataset
from fem.dataset import with_offsets
from fem.files import PathLike
from keras_minn._registration import require_tensorflow
from keras_minn.engines.native_engine import ASSEMBLY_SECONDS, NativeEngine
from keras_minn.report.assessment import Training, assess, is_worth_keeping
from keras_minn.screen.screening import Screened, screen
from keras_minn.search.fit import Settings, caveats_of, search
from keras_minn.search.machine import Machine
from keras_minn.search.repeats import run_ids
from keras_minn.search.schedule import began_in_earlier_release
from keras_minn.trust.failures import Failures
from keras_minn.trust.runs import Runs

from .closing import assessing_cost, saving_cost
from .earlier import Earlier
from .history import History
from .split import Split, check_dataset, split, split_as_released
from .surrogate import Surrogate
from .validation import Method, Validated, validated

if TYPE_CHECKING:
    import keras

_SHORTEST_SEARCH = 2.0  # seconds; in less nothing would be learnt


def train(
    dataset: Dataset,
    time_budget: float,
    seed: int = 0,
    *,
    test: Dataset | None = None,
    test_share: float | None = None,
    start: Surrogate | PathLike | None = None,
    verbose: int = 1,
    checkpoint: PathLike | None = None,
    rate: float | None = None,
    horizon: float | None = None,
    keep_all: bool = False,
    _machine: Machine | None = None,
    _command_started: float | None = None,
    _networks: bool = True,
) -> Surrogate:
    """Train a surrogate on `dataset` and measure its errors, as `keras-minn train` does. It imports no TensorFlow.

    The samples may be steady or in time, on one mesh or on shapes that vary, with one output or several. Several
    families of models are tried. A slower one is chosen only if it is clearly more accurate, and the result may
    average a few.

    By default the surrogate learns from every run. Its errors come from models that had not seen the run in question:
    by cross-validation where that is cheap, and otherwise from runs that are held out first and learnt last.

    Args:
        time_budget: seconds, for training and measuring. Training ends sooner if more would not help.
        seed: fixes the splits and the initial weights. The result also depends on the machine's speed.
        test: samples to measure the surrogate on. With them, all of `dataset` is trained on.
        test_share: without `test`, a share of `dataset` that is drawn at random for that, and is never learnt.
        start: an earlier surrogate of the same problem, or its folder. Networks start from its weights, the runs that
            it held out stay held out, and the report compares the two. `dataset` holds the old runs and the new.
        verbose: 1 for a progress bar, or 0.
        checkpoint: a file to save progress in. If it exists, training goes on from it, for the rest of the budget.
        rate: the least predictions a second, in batches by `predict(inputs, warn=False)` on this machine. If no useful
            model reaches it, the quickest is chosen, with a warning.
        horizon: for runs in time, the latest time that will be asked for. If it lies after their last step, the model
            steps on to it.
        keep_all: keep the runs that look diverged, empty, partly loaded or otherwise wrong. By default they are left
            out, with a warning that names each. Samples in `test` are never left out.

    Returns:
        The surrogate. Its `report` has the errors, and `save` writes its result folder.
    """
    machine = _machine or Machine()
    started = machine.clock() if _command_started is None else _command_started
    settings = Settings(time_budget, seed, verbose, checkpoint, rate, horizon, networks=_networks)
    check_dataset(dataset, "dataset")

    is_released_search = began_in_earlier_release(checkpoint)  # which left no run out
    screened = _screened(dataset, keep_all or is_released_search)
    dataset = with_offsets(screened.dataset)
    caveats = caveats_of(dataset)
    ids = run_ids(dataset.samples)
    earlier = None if start is None else Earlier.of(start, dataset)
    if test is None and is_released_search:
        samples = split_as_released(dataset, test_share, seed)
    else:
        samples = split(dataset, test, test_share, seed, earlier.held_out if earlier else None)
    if test is not None:
        samples = replace(samples, test=screened.aligned(samples.test))
    screening = screened.for_report()
    source_rows = screened.source_rows
    failures = Failures.of(dataset)
    del dataset, screened  # the parts are copies, so its memory is free unless the caller keeps it

    search_started = machine.clock()
    for_search = _with_time_left(settings, samples, search_started - started, is_command=_command_started is not None)
    found = validated(samples, replace(for_search, start=earlier.warm_start() if earlier else None), machine)
    seconds = found.fit.resumed_after + machine.clock() - search_started

    details = _details(found, settings, source_rows, caveats, earlier) | screening
    _warn_of(details["caveats"])
    runs = Runs(ids) if found.method is Method.HELD_OUT else Runs.with_predictions(ids, found.pairs, found.scored)
    training = Training(found.fit.curves, seconds, details, runs, found.baseline_splits, found.held_together, failures)
    engine = NativeEngine(found.fit.model)
    assessment = assess(engine, found.learnt, found.split.test, found.pairs, training)
    if found.method is not Method.CROSS_VALIDATED and is_worth_keeping(found.split.train):
        assessment = replace(assessment, other_runs=found.split.train)
    return Surrogate(engine, assessment, History.of(found.fit))


def fit_surrogate(
    dataset: Dataset,
    time_budget: float,
    seed: int = 0,
    *,
    verbose: int = 1,
    checkpoint: PathLike | None = None,
    rate: float | None = None,
    horizon: float | None = None,
    _machine: Machine | None = None,
) -> keras.Model | Surrogate:
    """Train a Keras model from the raw inputs of `dataset` to its raw outputs.

    It makes the same search as `train`, but keeps no test samples and measures no errors. All samples of `dataset`
    take part in its choices, so keep test samples out of it.

    Args:
        time_budget: seconds. Training ends sooner if more would not help.
        seed: fixes the split and the initial weights. The result also depends on the machine's speed.
        verbose: 1 for a progress bar and a line on what was chosen, or 0.
        checkpoint: a file to save progress in. If it exists, training goes on from it, for the rest of the budget.
        rate: the least predictions a second, as in `train`.
        horizon: for runs in time, the latest time that will be asked for, as in `train`.

    Returns:
        The model. It gives `(samples, dim)`; `(runs, steps, dim)` in time; and a dict of those for named outputs.
        Where shapes vary it is a `Surrogate`, whose `to_keras(mesh)` gives the Keras model for one mesh.
        Its `history` has `candidates`, a list of what was tried; `choice` and `stop_reason`, sentences;
        `stop_code`; and `history`, the leading model's squared errors at each check, as `loss` and `val_loss`.
    """
    check_dataset(dataset, "dataset")
    settings = Settings(time_budget, seed, verbose, checkpoint, rate, horizon, ASSEMBLY_SECONDS)
    gives_keras = dataset.meshes is None
    if gives_keras:
        require_tensorflow()  # its start is no part of the budget
    fit = search(dataset, settings, _machine or Machine())
    fit.details["caveats"] += caveats_of(dataset)
    _warn_of(fit.details["caveats"])
    if verbose:
        tqdm.write(f"chose {fit.details['chosen']}", file=sys.stderr)
    surrogate = Surrogate(NativeEngine(fit.model), history=History.of(fit))
    return _in_keras(surrogate, History.of(fit)) if gives_keras else surrogate


def _screened(dataset: Dataset, keep_all: bool) -> Screened:
    """The sound runs, after a warning of all that screening found."""
    screened = screen(dataset, keep_all)
    for note in screened.notes:
        warnings.warn(note, stacklevel=3)
    return screened


def _with_time_left(settings: Settings, samples: Split, spent: float, is_command: bool) -> Settings:
    """The settings of the search, which gets the time that the other steps leave. A command must save too."""
    closing = assessing_cost(samples.train, samples.test)
    if is_command:
        closing += saving_cost(samples.train)
    left = settings.time_budget - spent - closing.seconds
    if left >= _SHORTEST_SEARCH:
        budget = left
    elif is_command:
        budget = _SHORTEST_SEARCH
        needed = math.ceil(spent + budget + closing.seconds)
        message = f"--time {settings.time_budget:g} is too short: starting, training and saving take {needed} s or more"
        warnings.warn(message, stacklevel=3)
    else:
        budget = min(settings.time_budget, _SHORTEST_SEARCH)
    return replace(settings, time_budget=budget, closing=closing.each_network)


def _details(
    found: Validated, settings: Settings, source_rows: np.ndarray, caveats: list[str], earlier: Earlier | None
) -> dict[str, Any]:
    """What the report says of the training. `caveats` are those of the runs themselves."""
    test_rows = found.split.test_rows
    test_indices = None if test_rows is None else source_rows[test_rows]
    layout = found.split.train.output_layout
    details = found.fit.details | {
        "seed": settings.seed,
        "time_budget": settings.time_budget,
        "output_shape": layout.shape if layout else None,
        "train_samples": found.learnt_count,
        "test_indices": test_indices,
        "validation": found.method,
        "caveats": [*found.fit.details["caveats"], *caveats],
    }
    if earlier:
        details["start"] = earlier.comparison(found)
    return details


def _warn_of(caveats: list[str]) -> None:
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=3)


def _in_keras(surrogate: Surrogate, history: History) -> keras.Model:
    """The surrogate as a Keras model, with its history in Keras's own class."""
    import keras

    model = surrogate.to_keras()
    model.history = keras.callbacks.History()
    for field in fields(history):
        setattr(model.history, field.name, getattr(history, field.name))
    return model
