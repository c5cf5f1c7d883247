"""A model's predictions beside the truth of some samples."""

from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named
from fem.output import Output
from fem.times import slack
from keras_minn.surrogate.surrogate import Surrogate, by_name, checked_inputs, predict, steps_of


def compared(model: Any, data: Dataset) -> list[tuple[Output, np.ndarray]]:
    """Each output and its predictions. Runs are compared at the model's steps, as far as both reach."""
    times, pairs = steps_of(model)[0], []
    quiet = isinstance(model, Surrogate) and times is not None  # its steps beyond the span are cut off below
    found = by_name(
        model._function(checked_inputs(data.inputs, model._width)) if quiet else predict(model, data.inputs)
    )
    for output in data.output_parts:
        values = found.get(output.name if is_named(data) else None)
        if values is not None and values.ndim == 3 and times is not None and output.times is not None:
            grid = times[times <= np.nanmax(output.times) + slack(times)]
            output, values = output.on(grid), values[:, : len(grid)]
        if values is None or values.shape != output.values.shape:
            given = {name: each.shape for name, each in found.items()}
            own = f" {output.name!r}" * is_named(data)
            raise ValueError(
                f"The model gives outputs of shape {given.get(None, given)}, but the held-out ones{own} have shape "
                f"{output.values.shape}. Pass samples of the kind that it was trained on."
            )
        pairs.append((output, values))
    return pairs
