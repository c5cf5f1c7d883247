"""The folder that `solve` fills.

- `run_0001/`, ...: what a run left, its `solver.log`, and `run.json` with its inputs. That file is written last, so a
  folder without it is a run that was cut short.
- `failed/run_0002/`, ...: the same for runs that failed, out of the way of a pattern such as `*/result.vtu`.
- `design.csv`, `failed.csv`: the inputs of each kind, and the causes of the failures.
- `runs.json`: `format`, `format_version`, the `outputs` and `mesh` of the study file, and a checksum of the command.
"""

import glob
import json
import re
import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from fem import Dataset
from fem.categories import encoded
from fem.dataset import leaving_out
from fem.files import PathLike, atomic_path
from fem.formats import array_files
from fem.formats.stored import Stored
from fem.formats.table import TableFile
from fem.roster import Cause, FailedRun
from fem.snapshots import sources

from .design import Row, as_design, write_design
from .solver import OUT, Solver

FORMAT = "keras-minn runs"
FORMAT_VERSION = 1
MANIFEST = "runs.json"
DESIGN = "design.csv"
FAILED = "failed"
_FAILED_DESIGN = "failed.csv"
_RECORD = "run.json"
_ALL = "run_*"
_NAME = re.compile(r"run_(\d+)")


@dataclass(frozen=True)
class Run:
    """One finished run: its `number`, its `inputs`, the `seconds` that it took, and the `failure` if it failed."""

    number: int
    inputs: Row
    seconds: float
    failure: str | None = None

    @property
    def path(self) -> Path:
        """Its folder, from that of all runs."""
        return Path(FAILED if self.failure else "", folder_name(self.number))


@dataclass(frozen=True)
class Runs:
    """The runs in a `folder` that `solve` wrote. Those that are `solved` and those that `failed` are lists of `Run`."""

    folder: Path
    solved: list[Run]
    failed: list[Run]
    _manifest: dict[str, Any]

    @classmethod
    def read(cls, folder: PathLike) -> Self:
        """What the folder holds now."""
        folder = Path(folder)
        if not (folder / MANIFEST).is_file():
            raise FileNotFoundError(f"{folder} has no {MANIFEST}; give the folder that `keras-minn solve` wrote")
        manifest = _read_json(folder / MANIFEST, ("format_version", "outputs", "mesh", "checksum"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{folder} was written by a newer release; upgrade keras-minn")
        return cls(folder, _recorded(folder), _recorded(folder / FAILED), manifest)

    def dataset(self) -> Dataset:
        """The solved runs, as `train` takes them. Its `failed` has the others, so that a surrogate knows of them."""
        return self.with_failures(Dataset.read(self.mesh, self.design, self.outputs, parameters=True, skip_failed=True))

    def with_failures(self, data: Dataset) -> Dataset:
        """The dataset that was read from the solved runs, with the others among its `failed` ones."""
        failed = []
        for row, run in enumerate(self.failed, len(self.solved)):
            parameters = None
            with suppress(ValueError, KeyError):  # as for a material with which every run failed
                cells = [run.inputs[name] for name in self.solved[0].inputs]
                parameters = encoded(cells, data.categories, data.inputs.shape[1])[0]
            failed.append(
                FailedRun(str(run.number), row, Cause.MISSING, f"The solver failed: {run.failure}.", parameters)
            )
        return leaving_out(data, failed)

    def results(self, run: Run | None = None) -> Dataset:
        """The outputs of all solved runs, or of one, with their numbers in place of their inputs."""
        chosen = self.solved if run is None else [run]
        # The brackets make it a pattern, so that a series is read as one run.
        folders = _ALL if run is None else folder_name(run.number).replace("_", "[_]")
        numbers = np.array([[float(each.number)] for each in chosen])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # training has told how such files are read
            return Dataset.read(self._mesh(folders), numbers, self._outputs(folders), parameters=True, allow_noise=True)

    @property
    def design(self) -> str:
        """The table of the solved runs' inputs."""
        return str(self.folder / DESIGN)

    @property
    def outputs(self) -> dict[str, str]:
        """For each output by its name, the pattern of its files."""
        return self._outputs(_ALL)

    @property
    def mesh(self) -> str | None:
        """The file or the pattern of the mesh, if the outputs bring none."""
        return self._mesh(_ALL)

    def came_from(self, solver: Solver) -> bool:
        return self._manifest["checksum"] == solver.fingerprint

    def _outputs(self, folders: str) -> dict[str, str]:
        if not self.solved:
            raise ValueError(f"{self.folder} holds no solved run; see {self.folder / _FAILED_DESIGN} for the causes")
        named = named_outputs(self.folder / self.solved[0].path, self._manifest["outputs"])
        return {name: self._pattern(folders, output) for name, output in named.items()}

    def _mesh(self, folders: str) -> str | None:
        mesh = self._manifest["mesh"]
        if mesh is None or not mesh.startswith(f"{{{OUT}}}/"):
            return mesh
        return self._pattern(folders, mesh.partition("/")[2])

    def _pattern(self, folders: str, output: str) -> str:
        return str(Path(glob.escape(str(self.folder)), folders, output))


def folder_name(number: int) -> str:
    return f"run_{number:04}"


def write_manifest(folder: Path, solver: Solver) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    _write_json(
        folder / MANIFEST, header | {"outputs": solver.outputs, "mesh": solver.mesh, "checksum": solver.fingerprint}
    )


def record(folder: Path, run: Run) -> None:
    """Mark a run as finished."""
    place = folder / run.path
    if run.failure:
        place.parent.mkdir(exist_ok=True)
        (folder / folder_name(run.number)).rename(place)
    _write_json(place / _RECORD, {"inputs": run.inputs, "seconds": round(run.seconds, 3), "failure": run.failure})


def write_tables(runs: Runs) -> None:
    for name, own in ((DESIGN, runs.solved), (_FAILED_DESIGN, runs.failed)):
        if not own:
            (runs.folder / name).unlink(missing_ok=True)
            continue
        design = as_design([run.inputs for run in own])
        if own is runs.failed:
            design["remark"] = [str(run.failure) for run in own]  # by this name, readers of tables leave it out
        write_design(runs.folder / name, design, overwrite=True, numbers=[run.number for run in own])


def remove_runs(folder: Path, finished_too: bool = False) -> None:
    """Delete the folders of the runs that were cut short, or of all."""
    for path in [*_run_folders(folder), *_run_folders(folder / FAILED)]:
        if finished_too or not (path / _RECORD).exists():
            shutil.rmtree(path)


def named_outputs(folder: Path, outputs: Sequence[str]) -> dict[str, str]:
    """The outputs by their names, with one for each column of a row of numbers. `folder` is that of any solved run."""
    named: dict[str, str] = {}
    for output in outputs:
        where, wanted = sources.split_spec(output)
        file = _files(folder, where)[0]
        found = array_files.read(file, wanted, one_sample=True)
        own = {wanted or file.stem if isinstance(found, TableFile) else found.name: output}
        if isinstance(found, TableFile) and len(found.table.values) == 1 and found.table.names:
            columns = sources.load_plain(_spec(file, wanted)).columns
            own = {column: f"{where}:{column}" for column in columns}
        for name, spec in own.items():
            named[f"{name}_{len(named)}" if name in named else name] = spec
    return named


def why_unusable(folder: Path, outputs: Sequence[str]) -> str | None:
    """What is wrong with the outputs of a run whose command succeeded. Many solvers do not tell that they failed."""
    for output in outputs:
        where, wanted = sources.split_spec(output)
        files = _files(folder, where)
        if not files:
            return f"it left no {where}"
        try:
            values = [_used_values(sources.load_plain(_spec(file, wanted))) for file in files]
        except ValueError as error:
            return str(error).replace(str(folder / "_")[:-1], "").rstrip(".")
        if not all(np.isfinite(each).all() for each in values):
            return f"{output} holds NaN or infinity"
    return None


def _used_values(stored: Stored) -> np.ndarray:
    """A solver may leave NaN at points that belong to no cell."""
    if stored.cells is None or stored.on_cells:
        return stored.values
    return stored.values[:, np.unique(stored.cells)]


def _files(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob(pattern) if path.is_file())


def _spec(file: Path, wanted: str | None) -> str:
    return str(file) if wanted is None else f"{file}:{wanted}"


def _run_folders(folder: Path) -> list[Path]:
    return [path for path in folder.glob(_ALL) if _NAME.fullmatch(path.name) and path.is_dir()]


def _recorded(folder: Path) -> list[Run]:
    runs = []
    for path in _run_folders(folder):
        if (path / _RECORD).is_file():
            stored = _read_json(path / _RECORD, ("inputs", "seconds", "failure"))
            number = int(path.name.removeprefix("run_"))
            runs.append(Run(number, stored["inputs"], stored["seconds"], stored["failure"]))
    return sorted(runs, key=lambda run: run.number)


def _write_json(path: Path, contents: dict[str, Any]) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps(contents, indent=2) + "\n", encoding="utf-8")


def _read_json(path: Path, keys: Sequence[str]) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
        return {key: stored[key] for key in keys}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by `keras-minn solve`; restore or remove it"
        ) from error
