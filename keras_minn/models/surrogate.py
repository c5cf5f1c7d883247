"""From snapshots to a trained model within a time budget, with no architecture to choose."""

import math
import random
import sys
import time
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import keras
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from fem import Dataset
from fem.files import PathLike
from keras_minn.layers.dirichlet import Dirichlet
from keras_minn.layers.logarithm import Logarithm
from keras_minn.layers.normalization import Denormalize, Normalize
from keras_minn.models.auto.candidate import Candidate
from keras_minn.models.auto.logarithms import best_task
from keras_minn.models.auto.race import Race
from keras_minn.models.auto.task import Task
from keras_minn.models.samples import check_trainable
from keras_minn.training.checkpoint import Checkpoint, fingerprint
from keras_minn.training.signals import HeldSignals

_ASSEMBLY = 0.6  # seconds to turn a network into Keras layers
_BAR = "training |{bar}| {n:.0f} of {total:.0f} s{postfix}"


@dataclass(frozen=True)
class Fit:
    """A trained model, its curves, and what a report should say of its training."""

    model: keras.Model
    history: dict[str, list[float]]
    details: dict[str, Any]


def fit_surrogate(
    dataset: Dataset, time_budget: float, seed: int = 0, *, verbose: int = 1, checkpoint: PathLike | None = None
) -> keras.Model:
    """Train a Keras model from the raw inputs of `dataset` to its raw outputs.

    Several families of models race, the most promising gets most of the time, and the result may average a few.
    A part of the samples is held back to make those choices, so keep test samples out of `dataset`.

    Args:
        time_budget: seconds. Training ends sooner if the validation error stops falling.
        seed: fixes the split and the initial weights. The result also depends on the machine's speed.
        verbose: 1 for a progress bar and a line on what was chosen, or 0.
        checkpoint: a file to save progress in. If it exists, training goes on from it, for the rest of the budget.

    Returns:
        The model. Its `history` has `candidates`, a list of what was tried; `stop_reason`, a sentence; and
        `history`, the leading model's squared errors at each check, as `loss` and `val_loss`.
    """
    fit = train_surrogate(dataset, time_budget, seed, verbose, checkpoint)
    if verbose:
        tqdm.write(f"chose {fit.details['chosen']}", file=sys.stderr)
    return fit.model


def train_surrogate(
    dataset: Dataset, time_budget: float, seed: int, verbose: int, checkpoint: PathLike | None = None, upkeep: float = 0
) -> Fit:
    """`fit_surrogate`, with the record of what was done. It leaves `upkeep` seconds for each network in the model."""
    started = time.monotonic()
    if not isinstance(dataset, Dataset):
        raise TypeError(f"dataset must be a fem.Dataset, got {type(dataset).__name__}")
    if not isinstance(time_budget, Real) or not 0 < float(time_budget) < math.inf:
        raise ValueError(f"time_budget must be a positive, finite number of seconds, got {time_budget!r}")
    check_trainable(dataset)
    store = state = None
    if checkpoint is not None:
        data = fingerprint(dataset.inputs, dataset.outputs, dataset.output_space.nodes)
        store = Checkpoint(checkpoint, {"job": "surrogate", "data": data, "seed": seed})
        state = store.load()
    # The networks were sized for the first budget, so a resumed run keeps that for planning.
    with threadpool_limits(1, "blas"):
        task = best_task(dataset, seed, state["planned"] if state else float(time_budget))

    def save(race: Race) -> None:
        if store:
            store.save({"planned": task.time_budget, "race": race.state()})

    bar = tqdm(total=time_budget, bar_format=_BAR, miniters=0, mininterval=0.5, disable=not verbose)
    # BLAS threads spin while they wait, which starves ours, and on a busy machine one another.
    with bar, threadpool_limits(1, "blas"), HeldSignals(store is not None) as signals:

        def watch(race: Race) -> None:
            if store and (signals.waiting or (race.leg and store.due())):
                signals.after(lambda: save(race))
            if race.leg and race.scored and min(race.now, time_budget) > bar.n + 0.2:
                best, name = min(c.error for c in race.scored), race.entries[race.leg.entry].family.name
                bar.set_postfix_str(f"validation error {best:.2%}, training {name}", refresh=False)
                bar.update(min(race.now, time_budget) - bar.n)

        race = Race(task, started, time_budget, _ASSEMBLY + upkeep, watch)
        if state:
            race.restore(state["race"])
        race.run()
    save(race)
    return _fit(race)


def _fit(race: Race) -> Fit:
    task, scored = race.task, race.scored
    shares, error = race.result()
    candidates = [
        {
            "family": entry.family.name,
            "validation_error": entry.candidate.error if entry.candidate in scored and entry.candidate else None,
            "seconds": round(entry.seconds, 2),
            "weight": shares.get(entry.candidate, 0.0) if entry.candidate else 0.0,
            "note": entry.note,
        }
        for entry in race.entries
    ]
    if race.stop_reason.startswith("The time") and all(len(c.curve) < 2 for c in scored):
        warnings.warn("the time ran out before any network was trained; give a larger time budget", stacklevel=4)
    state = random.getstate()  # Keras draws a seed from it for weights that we then replace
    model = _model(task, shares)
    random.setstate(state)
    curve = np.array(max(shares, key=lambda candidate: (len(candidate.curve) > 1, shares[candidate])).curve) ** 2
    model.history = record = keras.callbacks.History()
    record.history, record.epoch = (
        {"loss": curve[:, 1].tolist(), "val_loss": curve[:, 2].tolist()},
        [*range(len(curve))],
    )
    record.stop_reason, record.candidates = race.stop_reason, candidates
    details = {
        "chosen": _describe(candidates),
        "candidates": candidates,
        "validation_samples": len(task.y) - task.count,
        "validation_error": error,
        "validation_loss": error**2,
        "fixed_outputs": len(task.fixed),
        "logarithmic_inputs": int(np.count_nonzero(task.floors)),
        "epochs": len(curve),
        "best_epoch": int(curve[:, 2].argmin()) + 1,
        "stop_reason": race.stop_reason,
    }
    return Fit(model, record.history, details)


def _model(task: Task, shares: dict[Candidate, float]) -> keras.Model:
    inputs = keras.Input((task.x.shape[1],), name="inputs")
    x = Normalize(task.x_mean, task.x_scale)(Logarithm(task.floors)(inputs) if task.floors.any() else inputs)
    built: dict[Any, Any] = {}
    terms = [
        Denormalize(share * task.y_mean, share * task.y_scale)(candidate.output(x, built))
        for candidate, share in shares.items()
    ]
    y = keras.layers.Add()(terms) if len(terms) > 1 else terms[0]
    if len(task.fixed):
        y = Dirichlet(task.space.dim, task.fixed_values, dofs=task.fixed)(y)
    return keras.Model(inputs, y, name="surrogate")


def _describe(candidates: list[dict[str, Any]]) -> str:
    """Name each family in the model once, by falling weight: one may have been trained from several starts."""
    weights: dict[str, list[float]] = {}
    for each in candidates:
        if each["weight"]:
            weights.setdefault(each["family"], []).append(each["weight"])
    parts = []
    for family, shares in sorted(weights.items(), key=lambda item: -sum(item[1])):
        name = family if len(shares) == 1 else f"{len(shares)} runs of {family}"
        parts.append(name if len(weights) == 1 else f"{name} ({sum(shares):.0%})")
    return ("an average of " if sum(map(len, weights.values())) > 1 else "") + ", ".join(parts)
