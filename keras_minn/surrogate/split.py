"""Which samples train a surrogate, and which test it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from fem.dataset import Dataset, in_categories_of, is_named, on_mesh, with_offsets, with_same_cells
from fem.shapes import check_own_mesh, have_same_cells, kind_of
from keras_minn.engines.comparison import mesh_of
from keras_minn.search.design import Design
from keras_minn.search.repeats import groups_of
from keras_minn.search.splitting import FEWEST_SAMPLES, check_trainable

from .folds import Fold, folds_of, random_share

_RELEASED_SHARE = 0.2  # that `train` kept for testing, before it could cross-validate
# Cross-validation keeps all runs and a prediction of each. Beyond these sizes, one fold has runs enough.
_MOST_VALUES = 20_000_000
_MOST_RUNS = 1000


@dataclass(frozen=True, eq=False)
class Split:
    """The samples for the first search, and those that test it.

    Attributes:
        test_rows: where the latter lay, unless they were given apart.
        folds: of all runs, of which the first is hidden here. There are none if the test samples must stay unseen.
        groups: for each run, the number of its group of repeats.
        whole: all runs, if there are folds and the runs are few and small enough to cross-validate.
    """

    train: Dataset
    test: Dataset
    test_rows: np.ndarray | None
    folds: Sequence[Fold] = ()
    groups: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    whole: Dataset | None = None


def split(
    dataset: Dataset, test: Dataset | None, test_share: float | None, seed: int, held_out: np.ndarray | None = None
) -> Split:
    """All of `dataset` and the given `test` samples; or a share of it that stays unseen; or else its folds.

    Rows that an earlier surrogate `held_out` are held out again.
    """
    check_dataset(dataset, "dataset")
    if test_share is not None and not (isinstance(test_share, Real) and 0 < test_share < 1):
        raise ValueError(f"test_share must lie between 0 and 1, such as 0.2; got {test_share!r}")
    if test is not None:
        check_dataset(test, "test")
        check_trainable(dataset)
        test = in_categories_of(test, dataset)
        check_same_kind(dataset, test, "`test`")
        # A few test meshes may have the same cells by chance. The surrogate's kind is that of its training.
        test = with_same_cells(test, dataset.same_cells)
        return Split(dataset, with_offsets(test, [output.offset for output in dataset.output_parts]), None)

    check_splittable(dataset)
    groups = groups_of(dataset.samples)
    if held_out is not None:
        held_out = np.flatnonzero(np.isin(groups, groups[held_out]))
        check_trainable(dataset, len(held_out) + FEWEST_SAMPLES)
    if test_share is not None:
        return _at(dataset, random_share(groups, test_share, seed) if held_out is None else held_out)
    folds = folds_of(groups, Design.of(dataset.samples), seed, held_out)
    values = sum(row.size for output in dataset.output_parts for row in output.values)
    is_small = values <= _MOST_VALUES and len(dataset) <= _MOST_RUNS
    return replace(_at(dataset, folds[0].hidden), folds=folds, groups=groups, whole=dataset if is_small else None)


def split_as_released(dataset: Dataset, test_share: float | None, seed: int) -> Split:
    """The split that a checkpoint of an earlier release belongs to. It knew no repeats."""
    return _at(dataset, random_share(np.arange(len(dataset)), test_share or _RELEASED_SHARE, seed))


def _at(dataset: Dataset, rows: np.ndarray) -> Split:
    return Split(dataset.take(np.setdiff1d(np.arange(len(dataset)), rows)), dataset.take(rows), rows)


def check_dataset(value: object, name: str) -> None:
    if not isinstance(value, Dataset):
        raise TypeError(f"{name} must be a fem.Dataset, got {type(value).__name__}")


def check_splittable(dataset: Dataset) -> None:
    """Raise unless there are samples enough to train on, and one more to test."""
    check_trainable(dataset, FEWEST_SAMPLES + 1)


def check_same_kind(train: Dataset, other: Dataset, name: str) -> None:
    """Raise unless a surrogate of `train` could predict `other`. It is better to learn that before training."""
    if (train.meshes is None) != (other.meshes is None):
        raise ValueError(
            f"Only one of `dataset` and {name} has a mesh for each sample. Give meshes= to both or neither."
        )
    if train.meshes is None:
        mesh = mesh_of(other)
        if mesh is not None:
            check_own_mesh(train, mesh, "The surrogate would be", f"that of {name}")
        _check_variables(train, other, name)
        return

    first = train.meshes[0]
    if kind_of(first) != kind_of(other.meshes[0]):
        raise ValueError(
            f"The meshes of {name} are each {kind_of(other.meshes[0])}, and the others {kind_of(first)}. Give one kind."
        )
    _check_variables(on_mesh(train, first), on_mesh(other, first), name)
    if train.same_cells and not have_same_cells([first, *other.meshes]):
        raise ValueError(
            f"All training meshes have the same cells, with only their points moved, but those of {name} have others. "
            "Give samples with those cells, or train on shapes that are each meshed anew."
        )


def _check_variables(train: Dataset, other: Dataset, name: str) -> None:
    expected = _variables(train)
    given = _variables(other)
    if given != expected:
        raise ValueError(f"{name} has {given}, but `dataset` has {expected}. Give samples of the same kind.")
    both_named = train.parameter_names and other.parameter_names
    if both_named and train.parameter_names != other.parameter_names:
        raise ValueError(
            f"{name} has the parameters {list(other.parameter_names)}, but `dataset` has "
            f"{list(train.parameter_names)}. Give the same ones, in the same order."
        )


def _variables(data: Dataset) -> str:
    """The sizes of the inputs and the outputs, in words."""
    widths = [part.width for part in data.input_parts]
    outputs = []
    for output in data.output_parts:
        name = f"{output.name!r} " if is_named(data) else ""
        when = "" if output.times is None else " a step"
        outputs.append(f"{name}of {output.dim} values{when}")
    return f"inputs of widths {widths} and outputs {', '.join(outputs)}"
