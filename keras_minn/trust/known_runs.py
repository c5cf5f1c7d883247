"""What the training runs say of new inputs as a whole, where a guard sees only one of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem import Dataset

from ..engines import Compared
from ..native.team import one_blas_thread
from .agreement import Agreement
from .coordinates import Coordinates, Watched
from .doubt import Doubt, Errors
from .gaps import Gaps
from .guards import Finding, Subject, meshing_margins, watched_in
from .margin import Margin
from .novelty import Guard, spread_evenly
from .shift import FEWEST_SAMPLES, MOST_SAMPLES, Usual


@dataclass(frozen=True, eq=False)
class KnownRuns:
    """Where the runs lie, and what follows from that.

    Attributes:
        usual: for each guard, what a batch is compared with.
        doubts: one for each output.
    """

    coordinates: Coordinates
    gaps: Gaps | None
    agreement: Agreement | None
    usual: Sequence[Usual]
    doubts: Sequence[Doubt]

    @classmethod
    def of(
        cls,
        guards: Sequence[Guard],
        train: Dataset,
        test: Dataset,
        fitted: Sequence[Compared],
        held_out: Sequence[Compared],
        folds: np.ndarray | None = None,
    ) -> Self:
        """Those of a model that has learnt from `train`, which also made the `guards`.

        Args:
            fitted: its predictions of some of those runs.
            held_out: predictions of `test`, by models that had not seen them.
            folds: a label for each of `test`; those with one label were held out together. By default none were.
        """
        watched = watched_in(train)
        coordinates = Coordinates.of(guards, watched)
        points = coordinates.points(watched)
        test_points = coordinates.points(watched_in(test))

        plain = [k for k, part in enumerate(train.input_parts) if not part.space and not part.loads]
        parameters = coordinates.of_guards(plain)
        agreement = None
        doubts = []
        with np.errstate(all="ignore"), one_blas_thread():
            if train.meshes is not None:
                guard = len(train.input_parts)
                margins = meshing_margins(train.meshes[0])
                agreement = Agreement.of(parameters, guard, points[:, parameters], watched[guard], margins)
            for output, seen, unseen in zip(train.output_parts, fitted, held_out, strict=True):
                doubt = Doubt.of(points, coordinates.axes, output, train.same_cells)
                doubts.append(doubt.calibrated(test_points, folds, _scaled_errors(seen, unseen)))
            usual = [Usual.of(guard, values) for guard, values in zip(guards, watched, strict=True)]
        return cls(coordinates, Gaps.of(parameters, points[:, parameters]), agreement, usual, doubts)

    @property
    def held_out_doubts(self) -> list[np.ndarray]:
        """For each output, the doubt of each held-out run."""
        return [doubt.held_out for doubt in self.doubts]

    def doubts_at(self, watched: Watched) -> list[np.ndarray]:
        """For each output, the doubt of each sample."""
        with np.errstate(over="ignore", invalid="ignore"), one_blas_thread():
            points = self.coordinates.points(watched)
            return [doubt.at(points) for doubt in self.doubts]

    def findings(self, guards: Sequence[Guard], watched: Watched, rows: np.ndarray) -> list[Finding]:
        """What is unusual in these `rows` of some samples on one mesh, in which the guards found nothing."""
        total = len(watched[0])
        found = []
        if self.agreement is not None and self.agreement.guard < len(watched):
            guard = self.agreement.guard
            points = self.coordinates.points(watched, self.agreement.coordinates)[rows]
            contradiction = self.agreement.contradiction(points, watched[guard][rows], guards[guard].names)
            if contradiction is not None:
                found.append(Finding(rows[contradiction.rows], total, Subject.INPUT, contradiction.text))
        if self.gaps is not None:
            far = self.gaps.far(self.coordinates.points(watched, self.gaps.coordinates)[rows])
            if far.any():
                found.append(Finding(rows[far], total, Subject.INPUT, self.gaps.text))
        return found

    def shift(self, guards: Sequence[Guard], watched: Watched, rows: np.ndarray) -> list[Finding]:
        """Whether these `rows` of a whole batch, of which none is unusual by itself, have shifted together."""
        if len(rows) < FEWEST_SAMPLES:
            return []
        total = len(watched[0])
        some = rows[spread_evenly(len(rows), MOST_SAMPLES)]
        for guard, usual, values in zip(guards, self.usual, watched, strict=False):
            if text := usual.shift(guard, values[some]):
                return [Finding(np.arange(total), total, Subject.BATCH, text)]
        return []


def _scaled_errors(fitted: Compared, held_out: Compared) -> Errors:
    """Each error over what a bound is in proportion to: the run's size plus a floor."""
    seen, unseen = (truth.errors(predictions) * truth.sizes for truth, predictions in (fitted, held_out))
    margin = Margin.of(unseen, held_out.truth.sizes, np.ones(len(unseen)))
    return Errors(seen / (fitted.truth.sizes + margin.floor), unseen / (held_out.truth.sizes + margin.floor))
