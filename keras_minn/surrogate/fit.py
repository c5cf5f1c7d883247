"""From snapshots to a trained model within a time budget, with no architecture to choose."""

from __future__ import annotations

import math
import sys
import time
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from fem import Dataset
from fem.files import PathLike
from keras_minn.checkpoint import Checkpoint, fingerprint
from keras_minn.native.predictor import Predictor
from keras_minn.native.team import one_blas_thread
from keras_minn.surrogate.logarithms import with_best_logarithms
from keras_minn.surrogate.migration import upgrade
from keras_minn.surrogate.race import Race
from keras_minn.surrogate.record import record
from keras_minn.surrogate.samples import Plan, Samples
from keras_minn.surrogate.splitting import check_trainable
from keras_minn.surrogate.surrogate import pair
from keras_minn.training.signals import HeldSignals

if TYPE_CHECKING:
    import keras

_ASSEMBLY = 0.6  # seconds to turn a network into Keras layers
_BAR = "training |{bar}| {n:.0f} of {total:.0f} s{postfix}"


@dataclass(frozen=True)
class Fit:
    """A trained model, its curves, and what a report should say of its training."""

    model: keras.Model
    history: dict[str, list[float]]
    details: dict[str, Any]


def fit_surrogate(
    dataset: Dataset,
    time_budget: float,
    seed: int = 0,
    *,
    verbose: int = 1,
    checkpoint: PathLike | None = None,
    rate: float | None = None,
) -> keras.Model:
    """Train a Keras model from the raw inputs of `dataset` to its raw outputs.

    Several families of models are tried. A slower one is chosen only if it is clearly more accurate, and the result
    may average a few. The samples of `dataset` make those choices, so keep test samples out of it.

    Args:
        time_budget: seconds. Training ends sooner if more would not help.
        seed: fixes the split and the initial weights. The result also depends on the machine's speed.
        verbose: 1 for a progress bar and a line on what was chosen, or 0.
        checkpoint: a file to save progress in. If it exists, training goes on from it, for the rest of the budget.
        rate: the least predictions a second, in batches by `Surrogate.predict` on this machine. If no useful model
            reaches it, the quickest is chosen, with a warning.

    Returns:
        The model. Its `history` has `candidates`, a list of what was tried; `choice` and `stop_reason`, sentences;
        `stop_code`; and `history`, the leading model's squared errors at each check, as `loss` and `val_loss`.
    """
    fit = train_surrogate(dataset, time_budget, seed, verbose, checkpoint, rate=rate)
    if verbose:
        tqdm.write(f"chose {fit.details['chosen']}", file=sys.stderr)
    return fit.model


def train_surrogate(
    dataset: Dataset,
    time_budget: float,
    seed: int,
    verbose: int,
    checkpoint: PathLike | None = None,
    closing: float = 0,
    rate: float | None = None,
) -> Fit:
    """`fit_surrogate`, with the record of what was done. It leaves `closing` seconds for each U-net in the model."""
    import keras

    from keras_minn.layers.from_graph import keras_model

    started = time.monotonic()
    if not isinstance(dataset, Dataset):
        raise TypeError(f"dataset must be a fem.Dataset, got {type(dataset).__name__}")
    _check_positive(time_budget, "time_budget", "seconds")
    _check_positive(1 if rate is None else rate, "rate", "predictions a second")
    check_trainable(dataset)
    store = None
    if checkpoint is not None:
        data = fingerprint(dataset.inputs, dataset.outputs, dataset.output_space.nodes)
        store = Checkpoint(checkpoint, {"job": "surrogate", "data": data, "seed": seed})
    with one_blas_thread():
        samples, state = _start(dataset, seed, time_budget, store)
        race = Race(samples, seed, started, time_budget, rate or 0.0, _ASSEMBLY + closing)
        if state:
            race.restore(state)
        _run(race, time_budget, verbose, store)

    chosen = race.chosen()
    predictor = Predictor(samples.raw_graph({each.describe(): share for each, share in chosen.shares.items()}))
    curves, details = record(race, chosen, predictor)
    for caveat in details["caveats"]:
        warnings.warn(caveat, stacklevel=3)
    model = pair(keras_model(predictor.graph), predictor)
    model.history = keras.callbacks.History()
    vars(model.history).update({name: details[name] for name in ("candidates", "choice", "stop_reason", "stop_code")})
    model.history.history, model.history.epoch = curves, [*range(details["epochs"])]
    return Fit(model, curves, details)


def _check_positive(value: Any, name: str, unit: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number of {unit}, got {value!r}")


def _start(data: Dataset, seed: int, seconds: float, store: Checkpoint | None) -> tuple[Samples, dict[str, Any] | None]:
    """The samples, and the state of the race to go on with."""
    if not (store and (state := store.load())):
        return with_best_logarithms(Samples(data, seed, Plan.of(data, seconds))), None
    if store.version == 1:
        return upgrade(data, seed, state)
    return Samples(data, seed, Plan(**state["plan"])), state["race"]


def _run(race: Race, seconds: float, verbose: int, store: Checkpoint | None) -> None:
    def save() -> None:
        if store:
            store.save({"plan": vars(race.samples.plan), "race": race.state()})

    def watch() -> None:
        if store and (signals.waiting or (race.trial and store.due())):
            signals.after(save)
        if race.trial and race.scored and min(race.now, seconds) > bar.n + 0.2:
            best, name = min(c.error for c in race.scored), race.entries[race.trial.entry].family.name
            bar.set_postfix_str(f"validation error {best:.2%}, training {name}", refresh=False)
            bar.update(min(race.now, seconds) - bar.n)

    bar = tqdm(total=seconds, bar_format=_BAR, miniters=0, mininterval=0.5, disable=not verbose)
    with bar, HeldSignals(store is not None) as signals:
        race.run(watch)
    save()
