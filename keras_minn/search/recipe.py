"""All that a search has chosen, from which its model is put together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_minn.networks.model import Heading, Model, Part
from keras_minn.networks.table import Table
from keras_minn.search.progress import Progress
from keras_minn.search.race import EXACT
from keras_minn.search.table import Shaping
from keras_minn.search.transforms import Transformed


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a search learnt from, and what it found.

    Attributes:
        samples: without repeats, and with the outputs in their forms.
        named: whether the model's outputs have names. Otherwise it has one.
        beyond: the times after the runs' last that it steps on to.
    """

    samples: Transformed
    table: Table
    progress: Progress
    seed: int
    named: bool
    beyond: np.ndarray
    shaping: Shaping

    @property
    def has_networks(self) -> bool:
        return any(each.part.networks() for each in self.progress.finished)

    def model(self, parts: Sequence[Part]) -> Model:
        """The model that has this part for each job."""
        headings = [self._heading(place) for place in range(len(self.samples.places))]
        return Model(self.table, parts, headings, self.shaping.geometry)

    def _heading(self, place: int) -> Heading:
        variable = self.samples.source.outputs[place]
        learnt = self.samples.places[place]
        job, index = self._origin(learnt.values)
        exact = self.progress.finished[job].details["validation_error"] < EXACT
        times = span = None
        if variable.has_steps and self.samples.times is not None:
            times = np.r_[self.samples.times, self.beyond]
            span = float(self.samples.times[-1])
        size = None if learnt.size is None else self._origin(learnt.size)
        name = variable.name if self.named else None
        return Heading(job, index, name, times, span, self.samples.transform(place, exact), size)

    def _origin(self, place: int) -> tuple[int, int]:
        """The job that learnt this, and its place among that job's outputs."""
        jobs = enumerate(self.progress.jobs)
        return next((k, list(job.members).index(place)) for k, job in jobs if place in job.members)
