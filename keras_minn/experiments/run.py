"""One loop for every experiment and baseline: data, network, training, result folder."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

import fem
from keras_minn.checkpoint import Checkpoint, differences
from keras_minn.engines.native_engine import NativeEngine
from keras_minn.experiments import fno, pod_deeponet, variants
from keras_minn.experiments.meshes import Given, hidden_steps, metric_of
from keras_minn.experiments.network import build_network
from keras_minn.experiments.spec import Experiment, Recipe
from keras_minn.experiments.symmetry import with_shifted_copies, with_turned_copies
from keras_minn.experiments.table import EXPERIMENTS
from keras_minn.experiments.train_by_recipe import train_by
from keras_minn.folder.writing import AlreadyFinished, checkpoint_path, release
from keras_minn.losses import L2Loss
from keras_minn.report import read_report, write_results
from keras_minn.search.fit import Settings, search
from keras_minn.search.machine import Machine


def run_experiment(
    name: str,
    out: str | Path,
    *,
    model: str = "minn",
    quick: bool = False,
    faithful: bool = False,
    mesh: str | Path | None = None,
    hidden_meshes: Sequence[str | Path] = (),
    geodesic_mesh: str | Path | None = None,
    width: float | None = None,
    seed: int = 0,
    epochs: int | None = None,
    time_limit: float | None = None,
    support: float | None = None,
    initializer: str | None = None,
    cache: str | Path | None = None,
    overwrite: bool = False,
    verbose: int = 1,
    resume: bool = False,
    rate: float | None = None,
    _machine: Machine | None = None,
) -> dict[str, Any]:
    """Run one of the paper's experiments into the result folder `out`, and return its report.

    With `resume`, an interrupted run with the same settings goes on, and a finished one gives its report.
    """
    _check_model(name, model, quick, mesh)
    _check_options(model, faithful, epochs, support, initializer, rate)
    _check_meshes(name, model, quick, hidden_meshes, geodesic_mesh)
    if width and name != "advection":
        raise ValueError(f"A width applies to the pulse of advection only, not to {name}. Leave it out.")
    published = EXPERIMENTS[name]
    experiment = replace(published, h=None) if mesh else published
    recipe = experiment.paper if faithful else experiment.baselines.get(model, experiment.ours)
    if mesh:  # it need not have the symmetry
        recipe = replace(recipe, turned_copies=None, shifted_copies=None)
    if quick:
        experiment = variants.smaller(experiment)
        recipe = variants.shorter(recipe, variants.QUICK_STEP * experiment.quick_h)
    if support:  # also in a quick run, it is the user's to choose
        experiment = variants.with_support(experiment, support)
    recipe = replace(recipe, epochs=epochs or recipe.epochs, seconds=time_limit or recipe.seconds)
    budget = time_limit or experiment.auto_seconds
    given = Given.read(mesh, hidden_meshes, geodesic_mesh)
    settings: dict[str, Any] = {
        "experiment": name,
        "model": model,
        "seed": seed,
        "quick": quick,
        "faithful": faithful,
        **given.fingerprints(),
        "pulse_width": width,
        "supports": variants.supports(experiment) if model == "minn" else None,
        "initializer": initializer,
    }
    settings |= {"time_budget": budget, "least_rate": rate} if model == "auto" else {"recipe": asdict(recipe)}
    try:
        checkpoint = checkpoint_path(out, overwrite, resume)
    except AlreadyFinished:
        return _finished(out, settings)
    try:
        # Kept apart from the optimiser's state, so that other settings are refused by name, before any solving.
        record = Checkpoint(checkpoint.with_stem(f"{checkpoint.stem}-settings"), settings)
        record.load()
        problem = _problem(name, experiment, given, width)
        data = problem.dataset(experiment.train + experiment.test, seed, progress=bool(verbose), cache=cache)
        train, test = data.split(experiment.train)

        started = time.monotonic()
        if model == "auto":
            record.save({})
            fit = search(train, Settings(budget, seed, verbose, checkpoint, rate), _machine or Machine())
            for caveat in fit.details["caveats"]:
                warnings.warn(caveat, stacklevel=2)
            network = NativeEngine(fit.model)
            curves, facts = fit.curves, fit.details
            # The candidates' times include earlier sittings.
            seconds = max(time.monotonic() - started, sum(c["seconds"] for c in facts.get("candidates", [])))
        else:
            network = _build(name, model, experiment, recipe, problem, train, seed, initializer, given)
            record.save({})
            shown = _with_copies(train, recipe)
            seconds = time.monotonic() - started
            loss = _loss(experiment, recipe, train.output_space)
            history = train_by(recipe, network, shown, loss, seed, verbose, checkpoint)
            curves = history.history
            seconds += history.seconds
            facts = {name: getattr(history, name) for name in ("stop_reason", "stop_code", "path")}
            facts["epochs"] = len(history.epoch)
        departures = variants.departures(published, experiment, recipe, initializer, model, given)
        if width:
            departures.append(f"a pulse of width {width:g}")
        details = {
            **settings,
            "paper_error": published.published["minn" if model == "auto" else model],
            "paper_nodes": published.nodes,
            "departures": departures,
            **facts,
        }
        error = partial(_space_time_error, train.output_space) if experiment.space_time else None
        return write_results(out, network, train, test, curves, seconds, details, overwrite, error)
    finally:
        release(out)


def _check_model(name: str, model: str, quick: bool, mesh: str | Path | None) -> None:
    """Refuse a model that the experiment lacks, or that cannot run on a given mesh."""
    if name not in EXPERIMENTS:
        raise ValueError(f"Unknown experiment {name!r}. Use one of {', '.join(EXPERIMENTS)}.")
    published = EXPERIMENTS[name]
    models = ("minn", *published.baselines, "auto")
    if model not in models:
        raise ValueError(f"{name} has no {model} baseline. Use one of {', '.join(models)}.")
    needs_grid = published.space_time or model not in ("minn", "dense", "auto")
    if mesh and (quick or needs_grid):
        raise ValueError("A mesh of your own cannot be used in a quick run, or where a grid is needed. Leave it out.")


def _check_options(
    model: str, faithful: bool, epochs: int | None, support: float | None, initializer: str | None, rate: float | None
) -> None:
    """Refuse the options that belong to another model."""
    if model != "minn" and (support or initializer):
        raise ValueError("A support or an initializer applies to the mesh-informed network only. Leave it out.")
    if model == "auto" and (faithful or epochs):
        raise ValueError("The automatic surrogate has no recipe or epochs to choose. Give it a time instead.")
    if model != "auto" and rate:
        raise ValueError("A rate applies to the automatic surrogate only. Choose that model, or leave the rate out.")


def _check_meshes(
    name: str, model: str, quick: bool, hidden: Sequence[str | Path], geodesic: str | Path | None
) -> None:
    """Refuse hidden and geodesic meshes that the run has no use for."""
    published = EXPERIMENTS[name]
    if quick and (hidden or geodesic):
        raise ValueError("A quick run makes its own meshes. Leave out the hidden and the geodesic mesh.")
    if geodesic and published.metric != "geodesic":
        raise ValueError(f"{name} uses no geodesic distance. Leave out the geodesic mesh.")
    if hidden and model not in ("minn", "dense"):
        raise ValueError(f"The model {model} has no hidden meshes. Leave them out.")
    steps = [f"{step:g}h" for step in hidden_steps(published)]
    if hidden and len(hidden) != len(steps):
        raise ValueError(
            f"{name} needs one hidden mesh for each of the steps {', '.join(steps)}, in that order, "
            f"but received {len(hidden)}."
        )


def _problem(name: str, experiment: Experiment, given: Given, width: float | None) -> fem.problems.Problem:
    """Return the problem whose samples the run learns."""
    kind: Any = fem.problems.BY_NAME[name]
    domain = given.domain or kind.default_mesh(experiment.h)
    given.check(domain)
    if width:
        return kind(domain, width=width)
    if experiment.correlated_by_centroids:
        return kind(domain, metric=metric_of(experiment, experiment.paper, kind, domain, given))
    return kind(domain)


def _with_copies(train: fem.Dataset, recipe: Recipe) -> fem.Dataset:
    """Return the samples with the copies that the recipe draws from the problem's symmetry."""
    if recipe.shifted_copies:
        return with_shifted_copies(train, recipe.shifted_copies)
    if recipe.turned_copies:
        return with_turned_copies(train, recipe.turned_copies)
    return train


def _loss(experiment: Experiment, recipe: Recipe, space: fem.FESpace) -> keras.losses.Loss:
    if experiment.space_time:
        return keras.losses.MeanSquaredError()
    return L2Loss(space, recipe.relative)


def _finished(out: str | Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the report of a finished run, if that had these settings."""
    report = read_report(out)
    if changes := differences({key: report.get(key) for key in settings}, settings):
        raise FileExistsError(
            f"{out} holds a finished run with other settings ({changes}); choose another name, or pass --overwrite"
        )
    warnings.warn(f"{out} is finished, so there is nothing to resume", stacklevel=3)
    return report


def _build(
    name: str,
    model: str,
    experiment: Experiment,
    recipe: Recipe,
    problem: Any,
    train: fem.Dataset,
    seed: int,
    initializer: str | None,
    given: Given,
) -> keras.Model:
    if model in ("minn", "dense"):
        dense = model == "dense"
        return build_network(
            experiment, recipe, problem, train, seed, dense=dense, initializer=initializer, given=given
        )
    count, axes = train.output_space.nodes.shape
    side = round(count ** (1 / axes))
    shape = (side,) * axes
    if model == "fno":
        return fno.build_fno(train.inputs, train.outputs, shape, seed=seed, **fno.CONFIGURATIONS[name])
    settings = pod_deeponet.CONFIGURATIONS[name]
    return pod_deeponet.build_pod_deeponet(train.inputs, train.outputs, shape, seed=seed, **settings)


def _space_time_error(space: fem.FESpace, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Return the time-mean of the spatial norm of the difference, over the same of the truth."""
    side = math.isqrt(space.dim)

    def size(u: np.ndarray) -> np.ndarray:
        return np.linalg.norm(u.reshape(len(u), side, side), axis=1).mean(axis=1)

    return size(prediction - truth) / size(truth)
