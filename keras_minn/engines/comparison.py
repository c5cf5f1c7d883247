"""A model's predictions beside the truth of some samples."""

from typing import NamedTuple

import numpy as np

from fem import Dataset, Mesh
from fem.dataset import is_named
from fem.output import Output
from fem.times import slack

from .conversion import AnyModel, engine_of
from .engine import Engine, Outputs, for_user
from .request import Request


class Compared(NamedTuple):
    """One output of some samples, and a model's predictions of it in the same shape."""

    truth: Output
    predictions: np.ndarray


def compared(model: AnyModel, data: Dataset) -> list[Compared]:
    """Each output of `data` and its predictions. Runs are compared at the model's steps, as far as both reach."""
    engine = engine_of(model)
    if data.meshes is not None and not engine.shapes_vary:
        raise ValueError(
            "The samples have shapes that vary, but the model is for one mesh. Pass samples on that mesh, or a "
            "`Surrogate` that was trained on shapes."
        )
    meshes = mesh_of(data) if data.meshes is None else data.meshes
    request = Request.of(data.inputs, meshes, engine.shapes_vary, engine.input_width)
    found = [engine(batch.rows, batch.mesh) for batch in request.batches]

    pairs = []
    for output in data.output_parts:
        name = output.name if is_named(data) else None
        if name not in found[0]:
            raise _mismatch(found[0], name, output)
        truth = at_steps_of(engine.times, output)
        parts = [{name: _first_steps(each[name], truth, engine)} for each in found]
        predictions = request.joined(parts)[name]
        if _shapes(predictions) != _shapes(truth.values):
            raise _mismatch(found[0], name, truth)
        pairs.append(Compared(truth, predictions))
    return pairs


def at_steps_of(times: np.ndarray | None, output: Output) -> Output:
    """The output at those of a model's `times` that its longest run reaches."""
    if times is None or output.times is None:
        return output
    end = np.nanmax(output.times) + slack(times)
    if end < times[0]:
        raise ValueError(f"The runs end before the model's first step, at time {times[0]:g}. Check their times.")
    return output.on(times[times <= end])


def mesh_of(data: Dataset) -> Mesh | None:
    """The mesh of the first field, with the outputs before the inputs. Plain numbers have none."""
    spaces = [each.space for each in data.output_parts] + [each.space for each in data.input_parts]
    meshes = [space.mesh for space in spaces if hasattr(space, "mesh")]
    return meshes[0] if meshes else None


def _first_steps(predictions: np.ndarray, truth: Output, engine: Engine) -> np.ndarray:
    """The predictions without the steps that come after the true runs have ended."""
    if engine.times is None or truth.times is None or predictions.ndim < 3:
        return predictions
    return predictions[:, : truth.steps]


def _shapes(samples: np.ndarray) -> list[tuple[int, ...]]:
    return [sample.shape for sample in samples]


def _mismatch(found: Outputs, name: str | None, truth: Output) -> ValueError:
    given = for_user({key: values.shape[1:] for key, values in found.items()})  # type: ignore[misc]
    label = "" if name is None else f" {name!r}"
    return ValueError(
        f"The model gives outputs of shape {given} a sample, but the held-out ones{label} have shape "
        f"{truth.values[0].shape}. Pass samples of the kind that it was trained on."
    )
