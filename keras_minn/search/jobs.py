"""Which outputs are learnt together.

An output gets its own race, with one exception: those on the same nodes that need a network share one. It then has
the time of all, and in stepping each field sees the others. Where each sample is meshed anew, all outputs are on the
same nodes, and a number needs the network unless a regression on the shapes' measures can learn it.
If those shapes are `morphed`, any output may do without the network, but its race still runs on the samples' meshes.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from fem.samples import Samples, Shapes, Variable
from keras_minn.networks.table import Table
from keras_minn.search.logarithms import probe
from keras_minn.search.plan import Plan
from keras_minn.search.projection import Projected, is_worth_projecting
from keras_minn.search.race import GOOD
from keras_minn.search.table import tabled
from keras_minn.search.training_set import TrainingSet

# Shares of the time. The jobs that mostly end early go first, and leave the rest to the others.
_NUMBERS, _EASY_FIELD, _NETWORK = 0.5, 1.0, 3.0
_PROBE_SHARE = 0.25  # of the budget, which sets the size of a probe's basis
_EASY = 2 * GOOD  # a probe's error, which a full search halves


@dataclass(frozen=True)
class Job:
    """Some of the outputs, by their places, and their share of the time.

    They are learnt from the table, unless they need a network `on_meshes`. A large field may be `projected`.
    """

    members: Sequence[int]
    weight: float
    on_meshes: bool = False
    projected: bool = False

    @property
    def needs_network(self) -> bool:
        """Whether no regression is expected to be good enough."""
        return self.weight >= _NETWORK

    def samples(self, samples: Samples, table: Table, leading: int | None = None) -> Samples:
        """What it learns from. If they are projected, the `leading` samples give the basis, or else all."""
        own = samples.only(self.members)
        if self.projected:
            return Projected(own, leading)
        return own if self.on_meshes else tabled(own, table)


def plan_jobs(
    samples: Samples, table: Table, seed: int, seconds: float, beyond: bool, morphed: Table | None = None
) -> list[Job]:
    """`beyond` says that runs must be stepped on after their end, which only a network does."""
    on_meshes = samples.shapes is Shapes.REMESHED
    groups: dict[Hashable, list[int]] = {}
    jobs = []
    for place, variable in enumerate(samples.outputs):
        if is_worth_projecting(samples, variable, seconds):
            jobs.append(Job([place], _EASY_FIELD, projected=True))
            continue
        nodes = None if on_meshes else _nodes(variable)
        groups.setdefault((nodes, variable.steps), []).append(place)

    def is_easy(place: int) -> bool:
        variable = samples.outputs[place]
        if morphed and variable.is_logarithm and not variable.is_field:  # a regression has chosen that form
            return True
        return any(is_easy_on(each, place) for each in (table, morphed) if each)

    def is_easy_on(table: Table, place: int) -> bool:
        variable = samples.outputs[place]
        if not table.holds(variable) or (beyond and variable.has_steps):
            return False
        own = Job([place], 0).samples(samples, table)
        return probe(TrainingSet(own, seed, Plan.of(own, _PROBE_SHARE * seconds))).error < _EASY

    for members in groups.values():
        has_choice = len(members) > 1 or on_meshes
        easy = [place for place in members if has_choice and is_easy(place)]
        hard = [place for place in members if place not in easy]
        for place in easy:
            jobs.append(Job([place], _EASY_FIELD if samples.outputs[place].is_field else _NUMBERS, morphed is not None))
        if hard:
            on_nodes = on_meshes or samples.outputs[hard[0]].is_field
            jobs.append(Job(hard, _NETWORK * len(hard) if on_nodes else _NUMBERS, on_meshes))
    return sorted(jobs, key=lambda job: job.weight)


def _nodes(variable: Variable) -> Hashable:
    """The same for outputs on the same nodes. Plain numbers share none."""
    if not variable.is_field:
        return variable.name
    space = variable.space
    return variable.degree if space is None else (space.mesh, space.degree, space.bubble)
