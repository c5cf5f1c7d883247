"""Runs of the solver during a study: solving one design, and learning from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem import Dataset
from fem.formats.names import listed
from fem.output import Output

from ..campaign.design import Row
from ..campaign.runs import Run, Runs
from ..campaign.solver import Solver
from ..campaign.solving import solve_rows
from ..surrogate.surrogate import Surrogate
from ..trust.failures import Failures
from .quantities import Measure
from .responses import Known, Responses
from .space import Space


@dataclass(frozen=True, eq=False)
class Check:
    """One run: its `inputs`, and each quantity as it was `predicted` before and as it was `solved`, if it was."""

    inputs: Row
    predicted: dict[str, float]
    solved: dict[str, float] | None
    failure: str | None
    outputs: Mapping[str, Output] = field(default_factory=dict)


@dataclass(eq=False)
class Workbench:
    """The `responses` as they now are, and the solver that may improve them. Its runs go to `folder`."""

    responses: Responses
    space: Space
    failed_rows: list[np.ndarray]
    solver: Solver | None
    folder: Path | None
    checks: list[Check] = field(default_factory=list)

    @property
    def failures(self) -> Failures | None:
        """Where runs failed, in training or since."""
        if not self.failed_rows:
            return None
        unnamed = np.full(len(self.failed_rows), "")
        trained = self.responses.surrogate._assessed().failures
        sound = self.responses.known.rows if trained is None else np.r_[trained.sound, self.responses.added.rows]
        return Failures(np.array(self.failed_rows), unnamed, unnamed, sound)

    def has_tried(self, design: Row) -> bool:
        return any(check.inputs == design for check in self.checks)

    def check(self, design: Row) -> Check:
        """Solve one design, and train again with it."""
        assert self.solver is not None and self.folder is not None
        responses = self.responses
        row = self.space.row_of(design)
        assert row is not None
        predicted = _of_one(responses.values(row[None], list(responses.measures)))
        runs = solve_rows(self.solver, [design], self.folder, timeout=self.solver.timeout)
        run = next(run for run in [*runs.solved, *runs.failed] if run.inputs == design)
        if run.failure:
            self.failed_rows.append(row)
            check = Check(design, predicted, None, run.failure)
        else:
            outputs = outputs_of(runs.results(run), responses.surrogate, runs.folder)
            solved = Known.of(row[None], outputs, responses.measures, responses.surrogate.times)
            if not responses.known.has(row[None]).all():
                self.responses = responses.with_runs(solved)
            check = Check(design, predicted, _of_one(solved.values), None, outputs)
        self.checks.append(check)
        return check


def further_runs(
    runs: Runs, space: Space, surrogate: Surrogate, measures: Mapping[str, Measure], known: Known
) -> Known:
    """The solved runs of a folder that are not `known`, and that training did not leave out."""
    left_out = Known(surrogate.failed_inputs, {})
    new: dict[int, np.ndarray] = {}
    for number, run in enumerate(runs.solved):
        row = row_of(run, space)
        if row is not None and not known.has(row[None])[0] and not left_out.has(row[None])[0]:
            new[number] = row
    if not new:
        return known.take(np.arange(0))
    outputs = outputs_of(runs.results().take(list(new)), surrogate, runs.folder)
    return Known.of(np.array(list(new.values())), outputs, measures, surrogate.times)


def row_of(run: Run, space: Space) -> np.ndarray | None:
    """The surrogate's row for a run, unless the solver had other constants then."""
    same = all(run.inputs.get(name) == value for name, value in space.constants.items())
    return space.row_of(run.inputs) if same else None


def outputs_of(data: Dataset, surrogate: Surrogate, folder: Path) -> dict[str, Output]:
    """The solver's outputs, by the surrogate's names for them."""
    found = {output.name: output for output in data.output_parts}
    names = [output.name for output in surrogate.test.output_parts]
    if set(names) <= set(found):
        return found
    # Training may have named an output otherwise, as after its folder. The order then tells.
    if len(names) == len(found) and all(
        own == name or own not in names for own, name in zip(found, names, strict=True)
    ):
        return dict(zip(names, found.values(), strict=True))
    raise ValueError(
        f"The runs in {folder} have the outputs {listed(list(found))}, but the surrogate has {listed(names)}. List "
        "those under `solver.outputs`."
    )


def _of_one(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {name: float(own[0]) for name, own in values.items()}
