"""From samples to a trained model within a time budget, with no architecture to choose."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from fem import Dataset
from fem.dataset import is_named
from fem.files import PathLike
from fem.samples import Samples
from keras_minn.checkpoint import Checkpoint, fingerprint
from keras_minn.native.team import one_blas_thread
from keras_minn.networks.model import Model
from keras_minn.search.design import Design
from keras_minn.search.horizon import times_beyond
from keras_minn.search.machine import Machine
from keras_minn.search.neighbours import steps_warning
from keras_minn.search.race import Terms
from keras_minn.search.recipe import Recipe
from keras_minn.search.record import Curves, Details, summary
from keras_minn.search.sampling import sparse_steps_warning
from keras_minn.search.schedule import Schedule
from keras_minn.search.shaping import shape_details
from keras_minn.search.splitting import check_trainable
from keras_minn.search.table import Shaping
from keras_minn.search.warm_start import WarmStart

_LAST_TIMING = 0.3  # seconds for each network in the finished model, to check it and to measure its rate


@dataclass(frozen=True)
class Settings:
    """The keywords of `fit_surrogate`, and what `train` adds to them.

    Attributes:
        closing: the seconds to leave for each U-net in the model.
        start: what is taken over from an earlier model.
        networks: whether any are tried.
        whole: the budget of which the regressions get their shares, if it is not this one.
        morph: what an earlier search of these runs found of their shapes, so that none is morphed twice.
    """

    time_budget: float
    seed: int = 0
    verbose: int = 0
    checkpoint: PathLike | None = None
    rate: float | None = None
    horizon: float | None = None
    closing: float = 0.0
    start: WarmStart | None = None
    networks: bool = True
    whole: float | None = None
    morph: Shaping | None = None

    def __post_init__(self) -> None:
        _check_positive(self.time_budget, "time_budget", "seconds")
        if self.rate is not None:
            _check_positive(self.rate, "rate", "predictions a second")
        if self.horizon is not None and not (isinstance(self.horizon, Real) and math.isfinite(self.horizon)):
            raise ValueError(f"horizon must be a finite time, got {self.horizon!r}")


@dataclass(frozen=True)
class Fit:
    """A trained model, its curves, what a report should say of its training, and how it was made.

    If it went on from a checkpoint, it was `resumed_after` so many seconds of earlier sittings.
    """

    model: Model
    curves: Curves
    details: Details
    recipe: Recipe
    resumed_after: float = 0.0


def search(data: Dataset, settings: Settings, machine: Machine) -> Fit:
    """The best model of a dataset that can be found in the time."""
    if not isinstance(data, Dataset):
        raise TypeError(f"dataset must be a fem.Dataset, got {type(data).__name__}")
    started = machine.clock()
    check_trainable(data)
    samples = data.samples
    store = None
    if settings.checkpoint is not None:
        identity = _identity(data, settings.seed, len(times_beyond(samples, settings.horizon)))
        store = Checkpoint(settings.checkpoint, identity, machine.clock)
    return search_samples(samples, is_named(data), settings, machine, started, store)


def caveats_of(data: Dataset) -> list[str]:
    """What the user should know of the runs themselves."""
    of_design = Design.of(data.samples).caveat(data.parameter_names)
    caveats = of_design or steps_warning(data), sparse_steps_warning(data.samples)
    return [caveat for caveat in caveats if caveat]


def search_samples(
    samples: Samples, named: bool, settings: Settings, machine: Machine, started: float, store: Checkpoint | None = None
) -> Fit:
    """The same for samples from any source. The model's outputs are `named`, or it has one with no name."""
    beyond = times_beyond(samples, settings.horizon)
    design = Design.of(samples)
    closing = settings.closing + _LAST_TIMING if settings.networks else 0.0
    earlier_networks = settings.start.networks if settings.start else ()
    terms = Terms(
        budget=settings.time_budget,
        whole=settings.whole or settings.time_budget,
        least_rate=settings.rate or 0.0,
        closing=closing,
        beyond=len(beyond),
        networks=settings.networks,
        design=design,
        start=earlier_networks,
    )
    with one_blas_thread():
        schedule = Schedule(samples, settings.seed, started, terms, machine, store, settings.start, settings.morph)
        progress = schedule.run(settings.verbose)
        recipe = Recipe(schedule.samples, schedule.table, progress, settings.seed, named, beyond, schedule.shaping)
        model = recipe.model([each.part for each in progress.finished])
    rate = machine.measure_rate(model, samples)
    details = summary([each.details for each in progress.finished], named, rate, settings.rate)
    details["design"] = design.kind
    details["repeats"] = len(samples) - len(recipe.samples)
    details["transforms"] = {each.name: form for each, form in zip(samples.outputs, recipe.samples.forms, strict=True)}
    details |= shape_details(schedule.shaping, samples.shapes)
    return Fit(model, progress.finished[-1].curves, details, recipe, schedule.resumed_after)


def _check_positive(value: Any, name: str, unit: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number of {unit}, got {value!r}")


def _identity(data: Dataset, seed: int, beyond: int) -> dict[str, Any]:
    """What must not change while a checkpoint is in use. Stored checkpoints fix how the data is digested."""
    values = [data.inputs, *(part.values for part in data.output_parts)]
    if data.meshes is None:
        arrays = values + [part.space.nodes for part in data.output_parts if part.space]
    else:
        arrays = [row for array in values for row in array] + [mesh.points for mesh in data.meshes]
    if data.times is not None:
        arrays.append(data.times)
    identity = {"job": "surrogate", "data": fingerprint(*arrays), "seed": seed}
    if beyond:
        identity["steps to the horizon"] = beyond
    return identity
