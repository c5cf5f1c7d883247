"""Which outputs are learnt together, and how the graph of each such job gives them.

An output gets its own race, with one exception: fields on the same nodes that need a network share one. It then has
the time of all, and in stepping each field sees the others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import fem
from fem.dataset import is_named, with_outputs
from fem.output import Output
from fem.times import common_grid, slack
from keras_minn.networks import graph
from keras_minn.surrogate.logarithms import probe_error
from keras_minn.surrogate.race import GOOD
from keras_minn.surrogate.samples import Plan, Samples

# Shares of the time. The jobs that mostly end early go first, and leave the rest to the others.
_NUMBERS, _EASY_FIELD, _FIELD = 0.5, 1.0, 3.0
_MOST_BEYOND = 10_000  # steps


@dataclass(frozen=True)
class Job:
    """Some of a dataset's outputs, by their places, and its share of the time."""

    members: Sequence[int]
    weight: float

    def outputs(self, data: fem.Dataset) -> list[Output]:
        return [data.output_parts[k] for k in self.members]

    def dataset(self, data: fem.Dataset) -> fem.Dataset:
        """With one output, on times that all runs share. Several fields become the components of one."""
        first, *others = outputs = self.outputs(data)
        if others:
            space = fem.FESpace(first.space.mesh, first.space.degree, _components(outputs)[-1], first.space.bubble)
            values = np.empty((*first.values.shape[:-1], space.dim), np.result_type(*(each.values for each in outputs)))
            for each, (columns, unit) in zip(outputs, _places(outputs), strict=True):
                for row, sample in zip(values, each.values, strict=True):
                    row[..., columns] = sample / unit
            first = replace(first, space=space, values=values)
        return with_outputs(data, [first.on(None if first.times is None else common_grid(first.times))])

    def split(self, data: fem.Dataset, raw: graph.Operation) -> list[graph.Operation]:
        """Each output, from what gives the one output of `dataset`."""
        outputs = self.outputs(data)
        if len(outputs) == 1:
            return [raw]
        steps = raw.width // sum(each.dim for each in outputs)
        return [graph.columns(raw, columns, unit, steps=steps) for columns, unit in _places(outputs)]


def plan_jobs(data: fem.Dataset, seed: int, seconds: float, beyond: bool) -> list[Job]:
    jobs: list[Job] = []
    alike: dict[tuple, list[int]] = {}
    for k, output in enumerate(data.output_parts):
        if space := output.space:
            alike.setdefault((id(space.mesh), space.degree, space.bubble, output.steps), []).append(k)
        else:
            jobs.append(Job([k], _NUMBERS))
    for (*_, steps), members in alike.items():
        free = len(members) > 1 and not (beyond and steps > 1)
        easy = [k for k in members if free and _is_easy(Job([k], 0).dataset(data), seed, seconds)]
        hard = [k for k in members if k not in easy]
        jobs += [Job([k], _EASY_FIELD) for k in easy] + [Job(hard, _FIELD * len(hard))] * bool(hard)
    return sorted(jobs, key=lambda job: job.weight)


def times_beyond(data: fem.Dataset, horizon: float | None) -> np.ndarray:
    """The times after the runs' last that reach the `horizon`, in steps as long as their last."""
    if horizon is None:
        return np.zeros(0)
    if data.times is None:
        raise ValueError(
            "a horizon needs runs in time, and these samples are steady; give their times, or leave it out"
        )
    times = common_grid(data.times)
    step = times[-1] - times[-2]
    count = max(0, math.ceil((horizon - times[-1] - slack(times)) / step))
    if count and any(part.loads for part in data.input_parts):
        raise ValueError(
            f"the load histories end at time {times[-1]:g}, so nothing is known of the loads up to the horizon "
            f"{horizon:g}; train on runs that last that long, or describe the loads by parameters"
        )
    if count > _MOST_BEYOND:
        raise ValueError(
            f"the horizon {horizon:g} lies {count:,} steps after the runs' end at {times[-1]:g}, and the limit is "
            f"{_MOST_BEYOND:,}; give it in the unit of the times"
        )
    return times[-1] + step * np.arange(1, count + 1)


def whole_graph(data: fem.Dataset, outputs: dict[int, graph.Operation], beyond: np.ndarray) -> graph.Operation:
    """The model, from what gives each output."""
    if data.times is None and not is_named(data):
        return outputs[0]
    results = []
    for k, output in enumerate(data.output_parts):
        results.append(graph.Result((outputs[k],), output.name if is_named(data) else None))
        if output.times is not None:
            grid = common_grid(output.times)
            results[-1] = replace(results[-1], times=np.r_[grid, beyond], span=float(grid[-1]))
    return graph.Concatenate(tuple(results)) if is_named(data) else results[0]


def _is_easy(data: fem.Dataset, seed: int, seconds: float) -> bool:
    return probe_error(Samples(data, seed, Plan.of(data, seconds / 4))) < 2 * GOOD  # a full search halves its error


def _components(outputs: Sequence[Output]) -> list[int]:
    """Where each field's components start among those of all, and their number."""
    return np.cumsum([0, *(each.space.components for each in outputs)]).tolist()


def _places(outputs: Sequence[Output]) -> list[tuple[np.ndarray, float]]:
    """Each field's columns among those of all, and a unit in which its errors weigh as much as the others'."""
    edges = _components(outputs)
    columns = np.arange(sum(each.dim for each in outputs)).reshape(-1, edges[-1])
    units = [float(each.sizes.mean()) for each in outputs]
    return [(columns[:, start:stop].ravel(), unit) for start, stop, unit in zip(edges, edges[1:], units, strict=False)]
