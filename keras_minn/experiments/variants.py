"""Changes to an experiment as the table has it, and how a run then differs from the paper's."""

from dataclasses import replace
from typing import Any

from keras_minn.experiments.meshes import Given
from keras_minn.experiments.spec import Experiment, Level, Recipe

QUICK_TRAIN = 100  # a quick run keeps at least so many training samples,
QUICK_SHARE = 6  # or one in so many
QUICK_TEST = 20
QUICK_STEP = 4  # the coarsest level, in multiples of the mesh size
QUICK_EPOCHS = 10
QUICK_SECONDS = 15


def supports(experiment: Experiment) -> list[float]:
    """Return the supports of the mesh-informed layers."""
    return [step.support for step in experiment.layers if isinstance(step, Level) and step.support]


def with_support(experiment: Experiment, first: float) -> Experiment:
    """Scale all supports alike, so that the first is `first`."""
    factor = first / supports(experiment)[0]
    layers = (
        replace(step, support=step.support * factor) if isinstance(step, Level) and step.support else step
        for step in experiment.layers
    )
    return replace(experiment, layers=tuple(layers))


def smaller(experiment: Experiment) -> Experiment:
    """Take a coarser mesh and fewer samples. Supports grow where they would no longer reach a coarse node."""
    layers: list[Any] = []
    before = 1.0
    for step in experiment.layers:
        if isinstance(step, Level):
            level = replace(step, step=min(step.step, QUICK_STEP))
            if step.support:
                level = replace(level, support=max(step.support, before * experiment.quick_h))
            layers.append(level)
            before = level.step
        else:
            layers.append(step)
    train = min(experiment.train, max(QUICK_TRAIN, experiment.train // QUICK_SHARE))
    return replace(
        experiment, h=experiment.quick_h, train=train, test=QUICK_TEST, layers=tuple(layers), auto_seconds=QUICK_SECONDS
    )


def shorter(recipe: Recipe, reach: float) -> Recipe:
    """Train briefly. Dense layers that start as local averages get at least this `reach`, for the coarser mesh."""
    starts = []
    for start in recipe.starts or ():
        starts.append(replace(start, reach=max(start.reach, reach)) if start.reach else start)
    return replace(recipe, epochs=QUICK_EPOCHS, seconds=QUICK_SECONDS, starts=tuple(starts) or None)


def departures(
    published: Experiment, experiment: Experiment, recipe: Recipe, initializer: str | None, model: str, given: Given
) -> list[str]:
    """List how this run differs from the paper's, beyond having our own data."""
    paper = published.paper
    optimiser = recipe.adam.name if recipe.adam else "L-BFGS"
    own_levels = model == "minn" and not (given.domain or given.hidden)
    on_domain = model == "minn" and given.domain and not given.geodesic
    data = {
        "a coarser mesh and fewer samples": experiment.h not in (published.h, None),
        "a given mesh, with coarsened levels": given.domain and not given.hidden,
        "a given mesh": given.domain and given.hidden,
        "given meshes of the hidden levels": given.hidden,
        "a given mesh for the geodesic distance": given.geodesic,
    }
    training = {
        "first layers that start as hat functions": recipe.hats,
        "our geodesic distance": paper.centroids and not recipe.centroids and model == "minn",
        "geodesic distances on the given mesh": recipe.centroids and on_domain,
        f"hidden levels {experiment.refinement:g} times finer": own_levels and experiment.refinement != 1,
        "other supports": supports(experiment) != supports(published),
        "normalised inputs and outputs": recipe.normalize or model in ("fno", "pod-deeponet"),
        "a linear last layer": recipe.normalize and experiment.rectified_output and model == "minn",
        "a relative loss": recipe.relative and not experiment.space_time,
        "our initial weights": recipe.starts,
        f"the {initializer} initializer": initializer not in (None, "mesh_he"),
        "a step length per weight array": recipe.balance and not recipe.adam,
        f"{optimiser} on mini-batches": recipe.adam and recipe.adam.batch,
        f"{recipe.turned_copies} turned or mirrored copies of each training sample": recipe.turned_copies,
        f"{recipe.shifted_copies} shifted copies of each training sample": recipe.shifted_copies,
        "L-BFGS in place of Adam": paper.adam and not recipe.adam,
        f"an L-BFGS history of {recipe.history}": recipe.history and not recipe.adam,
        f"at most {recipe.epochs} epochs, not {paper.epochs}": recipe.epochs != paper.epochs and not recipe.adam,
        f"at most {recipe.seconds or 0:g} s of training": recipe.seconds,
    }
    if model == "auto":
        training = {"the automatic surrogate in place of the network": True}
    notes = data | training
    return [note for note, applies in notes.items() if applies]
