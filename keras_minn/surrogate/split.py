"""Which samples train a surrogate, and which test it."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fem.dataset import Dataset, in_categories_of, is_named, on_mesh, with_same_cells
from fem.shapes import check_own_mesh, have_same_cells, kind_of
from keras_minn.engines.comparison import mesh_of
from keras_minn.search.splitting import FEWEST_SAMPLES, check_trainable, split_at_random


@dataclass(frozen=True, eq=False)
class Split:
    """The samples for training and for testing. `test_rows` say where the latter lay, unless they were given apart."""

    train: Dataset
    test: Dataset
    test_rows: np.ndarray | None


def split(dataset: Dataset, test: Dataset | None, test_share: float, seed: int) -> Split:
    """All of `dataset` and the given `test` samples, or else a random share of `dataset` kept for testing."""
    check_dataset(dataset, "dataset")
    if not isinstance(test_share, Real) or not 0 < test_share < 1:
        raise ValueError(f"test_share must lie between 0 and 1, such as 0.2; got {test_share!r}")
    if test is not None:
        check_dataset(test, "test")
        check_trainable(dataset)
        return Split(dataset, _like(dataset, in_categories_of(test, dataset)), None)
    check_splittable(dataset)
    wanted = max(1, round(test_share * len(dataset)))
    count = min(wanted, len(dataset) - FEWEST_SAMPLES)
    return Split(*split_at_random(dataset, count, seed))


def check_dataset(value: object, name: str) -> None:
    if not isinstance(value, Dataset):
        raise TypeError(f"{name} must be a fem.Dataset, got {type(value).__name__}")


def check_splittable(dataset: Dataset) -> None:
    """Raise unless there are samples enough to train on, and one more to test."""
    check_trainable(dataset, FEWEST_SAMPLES + 1)


def _like(train: Dataset, test: Dataset) -> Dataset:
    """The test samples, if a surrogate of `train` can predict them. It is better to learn that before training."""
    if (train.meshes is None) != (test.meshes is None):
        raise ValueError(
            "Only one of `dataset` and `test` has a mesh for each sample. Give meshes= to both or neither."
        )
    if train.meshes is None:
        mesh = mesh_of(test)
        if mesh is not None:
            check_own_mesh(train, mesh, "The surrogate would be", "that of `test`")
        _check_variables(train, test)
        return test

    first = train.meshes[0]
    other = test.meshes[0]
    if kind_of(first) != kind_of(other):
        raise ValueError(f"The test meshes are each {kind_of(other)}, and the others {kind_of(first)}. Give one kind.")
    _check_variables(on_mesh(train, first), on_mesh(test, first))
    if train.same_cells and not have_same_cells([first, *test.meshes]):
        raise ValueError(
            "All training meshes have the same cells, with only their points moved, but the test meshes have others. "
            "Give test samples with those cells, or train on shapes that are each meshed anew."
        )
    # A few test meshes may have the same cells by chance. The surrogate's kind is that of its training.
    return with_same_cells(test, train.same_cells)


def _check_variables(train: Dataset, test: Dataset) -> None:
    expected = _variables(train)
    given = _variables(test)
    if given != expected:
        raise ValueError(f"`test` has {given}, but `dataset` has {expected}. Give test samples of the same kind.")
    both_named = train.parameter_names and test.parameter_names
    if both_named and train.parameter_names != test.parameter_names:
        raise ValueError(
            f"`test` has the parameters {list(test.parameter_names)}, but `dataset` has "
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
