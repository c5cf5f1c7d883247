"""Which files a model's predictions go to, and writing them: fields on their mesh, numbers in a table, or arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem.files import together
from fem.formats import array_files, text
from fem.formats.names import listed, numbered
from fem.output import Output
from fem.snapshots import writing


def beside_bands(predictions: Mapping[str, np.ndarray], bands: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    """The predictions, and their bands under the `band_names`."""
    return {**predictions, **dict(zip(band_names(list(predictions)), bands, strict=True))}


def band_outputs(outputs: Sequence[Output]) -> list[Output]:
    """An output for the band of each of these, in the same space and layout."""
    return [replace(y, name=name) for y, name in zip(outputs, band_names([y.name for y in outputs]), strict=True)]


def band_names(names: Sequence[str]) -> list[str]:
    """What the outputs' bands are called in files: `NAME_band`, unless an output has that name."""
    suffix = "_band"
    while any(name + suffix in names for name in names):
        suffix += "_"
    return [name + suffix for name in names]


@dataclass(frozen=True, eq=False)
class Destination:
    """Predictions of `outputs` for the samples with these `labels`, at `times` if they are runs, go to `path`.

    What the format cannot hold is refused at once. `key` is an `.npz` file's name for a lone unnamed output, and a
    `single` sample gets no axis of its own.
    """

    path: Path
    outputs: Sequence[Output]
    labels: Sequence[str]
    times: np.ndarray | None = None
    key: str | None = None
    single: bool = False

    def __post_init__(self) -> None:
        suffix = self._suffix
        several = len(self.outputs) > 1
        names = listed([each.name for each in self.outputs])
        if suffix in writing.MESH_SUFFIXES and not self._fields:
            self._refuse(f"the outputs {names} are plain numbers, on no mesh", ".csv, .npz or .mat")
        if several and self._holds_one_array:
            self._refuse(f"it holds one array, and the outputs are {names}", ".npz or .mat")
        if self._in_time and suffix == ".csv" and self._fields:
            self._refuse("a field in time has too many axes for a table", ".npy, .npz, .mat, .pvd or .xdmf")
        if self._in_time and suffix == ".vtu" and len(self._steps) > 1:
            self._refuse(f"it holds one time, and a run has {len(self._steps)}", ".pvd or .xdmf, or ask for one time")
        if suffix in (".npz", ".mat") and len(set(self._keys)) < len(self._keys):
            self._refuse(f"some of its arrays, {listed(self._keys)}, would have one name", "another format")

    def with_bands(self) -> list["Destination"]:
        """Where the outputs and their bands go: to one file if the format can hold both, else also to `NAME.band.*`."""
        bands = band_outputs(self.outputs)
        if self._holds_one_array:
            return [self, replace(self, path=self.path.with_suffix(f".band{self.path.suffix}"), outputs=bands)]
        return [replace(self, outputs=[*self.outputs, *bands])]

    @property
    def files(self) -> list[Path]:
        """All the files that `write` makes."""
        if self._suffix not in writing.MESH_SUFFIXES:
            return [self.path]
        return [file for path in self._series for file in writing.files_of(path, len(self._steps))] + self._table

    @property
    def main_files(self) -> list[Path]:
        """The files that a user opens."""
        return self._series + self._table if self._suffix in writing.MESH_SUFFIXES else [self.path]

    @together()
    def write(self, predictions: Mapping[str, np.ndarray], overwrite: bool) -> None:
        """Write the `predictions`, which are by name and in the shapes that a surrogate gives: all files, or none."""
        first = self.outputs[0]
        if self._suffix in writing.MESH_SUFFIXES:
            components = {each.name: each.component_names for each in self._fields}
            for run, path in enumerate(self._series):
                fields = [(each.name, self._rows(predictions[each.name], run), each.space) for each in self._fields]
                writing.write_on_mesh(path, fields, self._steps, overwrite, components)
            for path in self._table:
                self._write_numbers(path, predictions, overwrite)
        elif self._suffix != ".csv":
            arrays = [self._as_given(each, predictions[each.name]) for each in self.outputs]
            if self.times is not None and self._suffix != ".npy":
                arrays.append(self.times)
            array_files.write_named(self.path, dict(zip(self._keys, arrays, strict=False)), overwrite)
        elif self._fields:
            rows = predictions[first.name]
            writing.write_field(self.path, rows, first.space, first.layout, first.name, self.single, overwrite)
        else:
            self._write_numbers(self.path, predictions, overwrite)

    @property
    def _suffix(self) -> str:
        return self.path.suffix.lower()

    @property
    def _holds_one_array(self) -> bool:
        return self._suffix == ".npy" or (self._suffix == ".csv" and bool(self._fields))

    @property
    def _fields(self) -> list[Output]:
        return [each for each in self.outputs if each.space]

    @property
    def _in_time(self) -> bool:
        return any(each.times is not None for each in self._fields)

    @property
    def _steps(self) -> Sequence[float]:
        """The times of a series. Steady samples are played one after another."""
        return self.times.tolist() if self.times is not None and self._in_time else range(len(self.labels))

    @property
    def _series(self) -> list[Path]:
        """A file for each run, or one for all steady samples."""
        count = len(self.labels) if self._in_time else 1
        return [self.path.with_stem(stem) for stem in numbered(self.path.stem, count)]

    @property
    def _table(self) -> list[Path]:
        """The file for plain numbers beside fields on a mesh, if there are any."""
        if len(self._fields) == len(self.outputs):
            return []
        return [self.path.with_suffix(".numbers.csv")]  # not NAME.csv, which may well hold the inputs

    @property
    def _keys(self) -> list[str]:
        """The names of the arrays in an `.npz` or `.mat` file."""
        names = [writing.printable(each.name) for each in self.outputs]
        if self._suffix == ".mat":
            names = list(map(array_files.matlab_name, names))
        elif self.key:
            names = [self.key, *band_names([self.key])][: len(names)]
        return names if self.times is None else [*names, "times"]

    def _rows(self, values: np.ndarray, run: int) -> np.ndarray:
        return np.atleast_2d(values[run]) if self._in_time else values

    def _as_given(self, output: Output, values: np.ndarray) -> np.ndarray:
        """The values in the layout of the training data."""
        if output.layout is not None:
            laid = output.layout.scatter(values.reshape(-1, values.shape[-1]), output.space)
            values = laid.reshape(*values.shape[:-1], *laid.shape[1:])
        elif output.space is None and values.shape[-1] == 1:
            values = values[..., 0]
        return values[0] if self.single else values

    def _write_numbers(self, path: Path, predictions: Mapping[str, np.ndarray], overwrite: bool) -> None:
        """Write a row for each sample, or for each step of each run if any of the numbers is in time."""
        numbers = {each.name: predictions[each.name] for each in self.outputs if not each.space}
        steps = max(values.shape[1] if values.ndim > 2 else 0 for values in numbers.values())
        header = []
        columns = []
        if steps and self.times is not None:
            header = ["time"]
            columns = [np.tile(self.times, len(self.labels))[:, None]]
        for name, values in numbers.items():
            width = values.shape[-1]
            title = writing.printable(name)
            header += [title] if width == 1 else [f"{title}_{i}" for i in range(width)]
            columns.append(values.reshape(-1, width) if values.ndim > 2 else values.repeat(steps or 1, axis=0))
        labels = [writing.printable(label) for label in self.labels for _ in range(steps or 1)]
        label_title = "sample" if self.times is None else "run"
        text.write(path, header, np.hstack(columns), overwrite, {label_title: labels})

    def _refuse(self, cause: str, formats: str) -> None:
        raise ValueError(f"Cannot write {self.path}: {cause}. Use {formats}.")
