"""Tell inputs and shapes that lie far outside the training data.

A guard watches each input. Where shapes vary, one more watches the shape's measures, and another its points if all
meshes have the same cells. A field on such shapes has no columns that samples share, so only its extremes are watched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from fem.dataset import Dataset, InputPart, parts_on
from fem.mesh import Mesh
from fem.shapes import measures
from fem.space import FESpace

from ..native.team import one_blas_thread
from .novelty import Extent, Guard, Shape

_MESHING = 0.02  # of a shape's size: how much its measures may change if it is only meshed another way
_COUNTS = {"number of separate boundaries"}  # the measures that are no lengths
_CONSEQUENCE = "No error bound is claimed, and the prediction may be far off."


class Subject(Enum):
    """What is unusual: one of the inputs, the shape that they are given on, or only the batch as a whole."""

    INPUT = auto()
    SHAPE = auto()
    BATCH = auto()


@dataclass(frozen=True, eq=False)
class Finding:
    """Something unusual in these `rows`, of `total` in all. The `text` is a clause on the first of them."""

    rows: np.ndarray
    total: int
    subject: Subject
    text: str

    @property
    def sentence(self) -> str:
        """The warning, which says where in the batch to look."""
        if self.subject is Subject.BATCH:
            return f"The batch as a whole has shifted: {self.text}. {_CONSEQUENCE}"
        others = f" {len(self.rows)} of the {self.total} samples are affected." if len(self.rows) > 1 else ""
        return f"In sample {self.rows[0]}, {self.text}.{others} {_CONSEQUENCE}"

    @property
    def alone(self) -> str:
        """The warning about a lone sample, which needs no number."""
        return f"{self.text[0].upper()}{self.text[1:]}. {_CONSEQUENCE}"


def guards_of(train: Dataset) -> list[Guard]:
    """A guard for each of the inputs, and then those of the shape if it varies."""
    guards = []
    numbers_before = 0
    for part, values in zip(train.input_parts, _training_inputs(train), strict=True):
        if part.space and train.meshes is not None:
            names = [f"the {end} value of the field {part.name!r}" for end in ("least", "greatest")]
            guards.append(_guard_of_ranges(values, names))
        elif part.space and not part.loads:
            guards.append(_guard(values, f"the field {part.name!r}", space=part.space))
        elif part.loads:
            guards.append(_guard(values, f"the history {part.name!r}"))
        else:
            numbers = range(numbers_before, numbers_before + values.shape[1])
            guard = _guard(values, "the parameters", [_parameter(train, k) for k in numbers])
            guards.append(replace(guard, extent=guard.extent.narrowed_to(values)))
        if not part.space:
            numbers_before += values.shape[1]
    if train.meshes is not None:
        guards += _guards_of_shape(train.meshes, train.same_cells)
    return _side_by_side(guards)


def findings(guards: Sequence[Guard], known: Dataset | None, rows: np.ndarray, mesh: Mesh | None) -> list[Finding]:
    """What is unusual in these rows of inputs, and in the shape that they lie on.

    Args:
        guards: those of the training samples.
        known: some samples of the same kind, such as a result folder's test samples. Only a `mesh` needs them.
        rows: finite inputs of the right width, `(samples, width)`.
        mesh: that of all the rows, where shapes vary; otherwise None.
    """
    if not guards or not len(rows):
        return []
    watched = watched_of(guards, known, rows, mesh)
    inputs = len(guards) if known is None or known.meshes is None else len(known.input_parts)

    found = []
    # The products are too small for more threads, which make them many times slower on a busy machine.
    with np.errstate(over="ignore", invalid="ignore"), one_blas_thread():
        for guard, values in zip(guards[:inputs], watched[:inputs], strict=True):
            found += _check(guard, values, Subject.INPUT)
        # The rows share their shape, so it is checked once.
        for guard, values in zip(guards[inputs:], watched[inputs:], strict=False):
            for finding in _check(guard, values[:1], Subject.SHAPE):
                found.append(replace(finding, rows=np.arange(len(rows)), total=len(rows)))
    return found


def unaffected(found: Sequence[Finding], total: int) -> np.ndarray:
    """For each of so many samples, whether none of these findings concerns it."""
    sound = np.ones(total, bool)
    for finding in found:
        sound[finding.rows] = False
    return sound


def watched_of(guards: Sequence[Guard], known: Dataset | None, rows: np.ndarray, mesh: Mesh | None) -> list[np.ndarray]:
    """For each guard the values that it watches, with a row for each sample. The arguments are those of `findings`.

    A shape that the inputs explain comes with no mesh. Only the guards of those inputs then get values.
    """
    if known is None or known.meshes is None:
        return [rows[:, guard.columns] for guard in guards]
    if mesh is None:
        return [rows[:, part.columns] for part in known.input_parts]
    shape = [np.broadcast_to(values, (len(rows), len(values))) for values in (_measures(mesh), mesh.points.ravel())]
    # The points have no guard if each sample is meshed anew.
    return [*_inputs_on(mesh, known.input_parts, rows), *shape][: len(guards)]


def watched_in(data: Dataset) -> list[np.ndarray]:
    """The same for all samples of a dataset."""
    if data.meshes is None:
        return _training_inputs(data)
    return [*_training_inputs(data), *_training_shapes(data.meshes, data.same_cells)]


def meshing_margins(mesh: Mesh) -> np.ndarray:
    """How much each measure of a shape like this may change if it is only meshed another way."""
    own = measures(mesh)
    return _MESHING * np.array([1 if name in _COUNTS else own["size"] for name in own])


def _check(guard: Guard, values: np.ndarray, subject: Subject) -> list[Finding]:
    """The values that are out of range, and then the other samples whose values form a new pattern."""
    as_a_whole = not guard.names
    found = []
    unlike = guard.shape.unlike(values)
    for outlier in guard.extent.outliers(values, as_a_whole):
        name = guard.label if as_a_whole else guard.names[outlier.quantity]
        found.append(Finding(outlier.rows, len(values), subject, f"{name} {outlier.text}"))
        unlike[outlier.rows] = False
    if unlike.any():
        if as_a_whole:
            text = f"{guard.label} is unlike every training sample in shape; check the order of its nodes"
        else:
            text = f"{guard.label} are each in range, but were never combined like this in training"
        found.append(Finding(np.flatnonzero(unlike), len(values), subject, text))
    return found


def _training_inputs(train: Dataset) -> list[np.ndarray]:
    """What is watched of each input, with a row for each sample."""
    if train.meshes is None:
        return [train.inputs[:, part.columns] for part in train.input_parts]
    samples = zip(train.meshes, train.inputs, strict=True)
    by_sample = [_inputs_on(mesh, train.input_parts, row[None]) for mesh, row in samples]
    return [np.vstack(rows, dtype=np.float64) for rows in zip(*by_sample, strict=True)]


def _training_shapes(meshes: Sequence[Mesh], same_cells: bool) -> list[np.ndarray]:
    """The shapes' measures, and their points if those correspond."""
    watched = [np.stack([_measures(mesh) for mesh in meshes])]
    if same_cells:
        watched.append(np.stack([mesh.points.ravel() for mesh in meshes]))
    return watched


def _inputs_on(mesh: Mesh, parts: Sequence[InputPart], rows: np.ndarray) -> list[np.ndarray]:
    """What is watched of each input on one of the shapes: a field's extremes, and all of any other."""
    watched = []
    for part in parts_on(parts, mesh):
        values = rows[:, part.columns]
        if part.space:
            values = np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
        watched.append(values)
    return watched


def _measures(mesh: Mesh) -> np.ndarray:
    return np.array(list(measures(mesh).values()))


def _guards_of_shape(meshes: Sequence[Mesh], same_cells: bool) -> list[Guard]:
    watched = _training_shapes(meshes, same_cells)
    names = [f"the shape's {name}" for name in measures(meshes[0])]
    guards = [_guard_of_ranges(watched[0], names, meshing_margins(meshes[0]))]
    if same_cells:
        vectors = FESpace(meshes[0], 1, meshes[0].points.shape[1])
        guards.append(_guard(watched[1], "the mesh", space=vectors))
    return guards


def _guard(values: np.ndarray, label: str, names: Sequence[str] = (), space: FESpace | None = None) -> Guard:
    """With `names` each column is judged by itself, and without them the row as a whole."""
    extent = Extent.of(values, field=not names)
    return Guard(label, tuple(names), slice(0, values.shape[1]), extent, Shape.of(values, space))


def _guard_of_ranges(values: np.ndarray, names: Sequence[str], margins: np.ndarray | float = 0.0) -> Guard:
    """For quantities that may hardly vary, or lie near zero, so that only their ranges say anything."""
    guard = _guard(values, "the parameters", names)
    return replace(guard, extent=guard.extent.by_range_alone(margins), shape=guard.shape.without_thresholds())


def _parameter(data: Dataset, number: int) -> str:
    if number < len(data.parameter_names):
        return f"parameter {data.parameter_names[number]!r}"
    return f"parameter {number}"


def _side_by_side(guards: Sequence[Guard]) -> list[Guard]:
    """The same guards, each with the columns that follow those of the one before."""
    placed = []
    start = 0
    for guard in guards:
        end = start + guard.columns.stop
        placed.append(replace(guard, columns=slice(start, end)))
        start = end
    return placed
