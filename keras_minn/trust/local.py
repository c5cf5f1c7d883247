"""What is known of the errors at some given inputs, where `Trust` alone knows only the predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..engines.engine import Predictions
from ..engines.request import Request
from .guards import Finding, unaffected
from .held_out import HeldOut
from .quantity import Interval, Quantity, peak


@dataclass(frozen=True, eq=False)
class LocalTrust:
    """The bounds, bands and intervals of the predictions for some inputs. `Trust.at` makes one.

    They are narrower near the training runs, and wider away from them. For a sample with a finding they are infinite.

    Attributes:
        findings: all that is unusual in the inputs.
    """

    findings: Sequence[Finding]
    _held_out: HeldOut
    _request: Request
    _doubts: Sequence[np.ndarray]  # for each output, that of each sample

    @property
    def warned(self) -> np.ndarray:
        """For each sample, whether a finding concerns it, so that no bound is claimed."""
        return ~unaffected(self.findings, self._request.samples)

    def bound(self, predictions: Predictions, coverage: float = 0.9) -> Predictions:
        """A bound on the L2 norm of each prediction's error."""
        return self._held_out.bound(predictions, coverage, self._request.mesh, self._claims)

    def band(self, predictions: Predictions, coverage: float = 0.9, times: ArrayLike | None = None) -> Predictions:
        """For each value that was predicted for these `times`, how far from it the truth lies at most."""
        return self._held_out.band(predictions, coverage, self._request.mesh, times, self._claims)

    def interval(self, quantity: Quantity, predictions: Predictions, coverage: float = 0.9) -> Interval:
        """A quantity of the predictions, which must be at the model's own times, and where its true value lies."""
        return self._held_out.interval(quantity, predictions, coverage, self._request.mesh, self._claims)

    def peak(self, predictions: Predictions, coverage: float = 0.9) -> Interval | dict[str, Interval]:
        """The interval of a field's largest magnitude; for named outputs a dict, with that of each field."""
        fields = [output.name for output in self._held_out.samples.output_parts if output.space]
        if not fields:
            raise ValueError("The outputs are plain numbers, which have no peak. `band` gives their intervals.")
        if not isinstance(predictions, Mapping):
            return self._peak_of(None, predictions, coverage)
        return {name: self._peak_of(name, predictions, coverage) for name in fields if name in predictions}

    def of_sample(self, number: int) -> LocalTrust:
        """The same for one of the samples that each came with their own mesh."""
        request = Request([replace(self._request.batches[number], start=0)], listed=False)
        own = [replace(each, rows=np.zeros(1, int), total=1) for each in self.findings if number in each.rows]
        return LocalTrust(own, self._held_out, request, [doubts[[number]] for doubts in self._doubts])

    def as_held_out(self, row: int) -> LocalTrust:
        """The same for the held-out prediction of this test sample, whose model had no run at these inputs."""
        outputs = range(len(self._doubts))
        return replace(self, _doubts=[self._held_out.doubts_of(number)[[row]] for number in outputs])

    def _peak_of(self, name: str | None, predictions: Predictions, coverage: float) -> Interval:
        found = self.interval(Quantity(name, peak), predictions, coverage)
        return found._replace(low=found.low.clip(0))

    @property
    def _claims(self) -> list[np.ndarray]:
        """The doubts, which are infinite where no bound is claimed."""
        warned = self.warned
        return [np.where(warned | np.isnan(doubts), np.inf, doubts) for doubts in self._doubts]
