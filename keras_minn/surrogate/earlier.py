"""An earlier surrogate that training goes on from: what is taken over from it, and how the new one compares."""

import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fem import Dataset
from fem.files import PathLike
from keras_minn.search.repeats import run_ids
from keras_minn.search.warm_start import WarmStart
from keras_minn.trust.unreadable import needed

from .loading import load
from .split import check_same_kind
from .surrogate import Surrogate
from .validation import Method, Validated


@dataclass(frozen=True, eq=False)
class Earlier:
    """The earlier surrogate, beside the runs that are given now.

    Attributes:
        held_out: the rows that it held out, which stay held out; None if it was cross-validated, or none are left.
        new: the rows that it did not know; none if its folder does not say which it knew.
    """

    surrogate: Surrogate
    held_out: np.ndarray | None
    new: np.ndarray
    errors_on_new: dict[str, np.ndarray]

    @classmethod
    def of(cls, start: Surrogate | PathLike, dataset: Dataset) -> Self:
        surrogate = load(os.fspath(start)) if isinstance(start, str | os.PathLike) else start
        if not isinstance(surrogate, Surrogate):
            raise TypeError(f"start must be a Surrogate or its folder, got {type(start).__name__}")
        check_same_kind(dataset, surrogate.test, "the surrogate to start from")
        ids = run_ids(dataset.samples)
        known = needed(surrogate._assessed().runs).ids
        new = np.flatnonzero(~np.isin(ids, known)) if len(known) else np.zeros(0, int)
        held_out = np.flatnonzero(np.isin(ids, run_ids(surrogate.test.samples)))
        keeps_them = len(held_out) and surrogate.report.get("validation") != Method.CROSS_VALIDATED
        errors = surrogate.evaluate(dataset.take(new)) if len(new) else {}
        return cls(surrogate, held_out if keeps_them else None, new, errors)

    def warm_start(self) -> WarmStart | None:
        """Its networks as they were before they learnt the held-out runs, which they would flatter."""
        runs = needed(self.surrogate._assessed().runs)
        model = runs.scored or self.surrogate._engine.native_model
        if model is None:
            return None
        return WarmStart.of(model, self.surrogate.report.get("transforms", {}), runs.ids)

    def comparison(self, now: Validated) -> dict[str, Any]:
        """What the report says of it: its own error, and that on the new runs, by output."""
        report = self.surrogate.report
        figures = report.get("outputs") or {now.split.test.output_name: report}
        names = [truth.name for truth, _ in now.pairs]
        on_new = [float(errors.mean()) for errors in self.errors_on_new.values()]
        return {
            "train_samples": report["train_samples"],
            "test_samples": report["test_samples"],
            "test_error": report["test_error"],
            "test_errors": {name: own["test_error"] for name, own in zip(names, figures.values(), strict=True)},
            "new_samples": len(self.new),
            "error_on_new_samples": float(np.mean(on_new)) if on_new else None,
        }
