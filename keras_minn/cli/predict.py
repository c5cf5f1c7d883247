"""``keras-minn predict``: a result folder's surrogate on new inputs.

With a pattern of meshes, or with inputs that explain the shape, each sample has its own mesh. The fields then go to a
folder with a file for each.
"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem import Dataset, Mesh
from fem.dataset import is_named, on_mesh
from fem.files import together
from fem.output import Output
from fem.read_inputs import NewInputs, laid_out, read_inputs
from fem.shapes import checked_meshes
from fem.snapshots import own_meshes, pipeline, runs, sources, writing
from fem.write_predictions import Destination, band_outputs, beside_bands

from .._words import counted
from ..engines.engine import Predictions, by_name
from ..folder.reading import read_report
from ..folder.writing import check_destination, new_folder, write_report
from ..surrogate.surrogate import Surrogate
from ..trust.bound import conformal_rank
from ..trust.local import LocalTrust
from ..trust.trust import shortened
from ._shared import check_file, chosen_mesh, open_surrogate, printable, warn_of

_COVERAGE = 0.9  # unless another is asked for
_KIND = "predictions"  # of the report in a folder of them
_TABLE = "numbers.csv"
_MOST_WARNED = 5  # meshes; the folder's report has the warnings of all
_MOST_SHOWN = 4  # names of files

Arrays = dict[str, np.ndarray]  # by the name of the output


@dataclass(frozen=True, eq=False)
class _Job:
    """The surrogate, and what is asked of it.

    Attributes:
        known: samples of the surrogate's kind. They lie on `mesh`, if there is one.
        mesh: the one new shape of all samples, if one was given.
        times: those after --times, if any.
    """

    surrogate: Surrogate
    known: Dataset
    inputs: NewInputs
    mesh: Mesh | None
    times: np.ndarray | None
    coverage: float

    @property
    def steps(self) -> np.ndarray | None:
        """The times that are written."""
        return self.surrogate.times if self.times is None else self.times


@dataclass(frozen=True, eq=False)
class _Predicted:
    """The predictions at the times that were `asked` for. A bound is for a whole run, and may need others."""

    asked: Predictions
    for_bounds: Predictions


@dataclass(frozen=True, eq=False)
class _Answer:
    """For some samples on one mesh: their predictions beside any bands, any bounds, and the warnings.

    Attributes:
        warned: how many of the samples have no bound or band, because of those.
    """

    values: Arrays
    bounds: Arrays
    unusual: list[str]
    warned: int


def execute(args: Namespace) -> None:
    has_pattern = bool(args.mesh and sources.members(args.mesh) and read_report(args.folder).get("shapes"))
    has_report = (args.folder / "report.json").is_file()  # if not, a wrong --out is still told of first
    may_be_folder = has_pattern or (args.mesh is None and has_report and read_report(args.folder).get("shapes"))
    if not may_be_folder:
        check_file(args.out, writing.SUFFIXES, overwrite=True)  # only its name, as it may stand for other files
    if args.bounds:
        check_file(args.bounds, writing.ARRAY_SUFFIXES, args.overwrite)

    job = _read_job(args, has_pattern)
    needs_folder = job.inputs.meshes is not None and not _fits_one_table(job, args.out)
    targets: list[_Folder | _Files | _Bounds] = [_Folder(job, args) if needs_folder else _Files(job, args)]
    if args.bounds:
        targets.append(_Bounds(job, args))

    answers = _answers(job, args)
    _warn(job, answers)
    if args.bounds or args.band:
        _warn_of_no_bounds(job, answers)
    with nullcontext() if needs_folder else together():  # a folder is put in its place as a whole
        written = [line for target in targets for line in target.write(answers)]
    if not args.quiet:
        for line in written:
            print(printable(f"wrote {line}"))


def _read_job(args: Namespace, has_pattern: bool) -> _Job:
    surrogate = open_surrogate(args.folder)
    known = surrogate.test
    coverage = args.coverage or _COVERAGE
    if args.bounds or args.band:
        conformal_rank(len(known), coverage)  # refuses a coverage that the test samples are too few for
    meshes = own_meshes.given_meshes(args.mesh) if has_pattern else None
    mesh = None if has_pattern else chosen_mesh(args, surrogate)
    if mesh is not None:
        known = on_mesh(known, mesh)
    inputs = read_inputs(known, args.inputs, args.samples_in, args.dof_coordinates, meshes)
    times = _times(args.times) if args.times else None
    job = _Job(surrogate, known, inputs, mesh, times, coverage)
    return _on_predicted_meshes(job, args.out) if args.mesh is None and known.meshes is not None else job


def _on_predicted_meshes(job: _Job, out: Path) -> _Job:
    """The job on the shapes that its inputs explain. One sample may go to a file, as on a given mesh."""
    meshes = [job.surrogate.mesh_for(row) for row in job.inputs.rows]
    if len(meshes) == 1 and out.suffix.lower() in writing.SUFFIXES:
        return replace(job, known=on_mesh(job.known, meshes[0]), mesh=meshes[0])
    return replace(job, inputs=replace(job.inputs, meshes=checked_meshes(meshes), single=False))


def _times(words: list[str]) -> np.ndarray:
    """The numbers after --times, or those in the file that it names."""
    try:
        times = np.array([float(word) for word in words])
    except ValueError:
        names_a_file = len(words) == 1 and any(letter.isalpha() or letter in "/_" for letter in words[0])
        if not names_a_file:
            raise ValueError(f"--times takes one file, or numbers with spaces between; got {' '.join(words)}") from None
        times = runs.load_times(words[0]).values
    if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        shown = np.array2string(times, threshold=8)
        raise ValueError(f"--times must be one row of finite numbers that increase; got {shown}")
    return times


def _answers(job: _Job, args: Namespace) -> list[_Answer]:
    """One answer for all samples, or one for each if they have meshes of their own."""
    inputs = job.inputs
    if inputs.meshes is None:
        predicted = _predicted(job, inputs.rows, job.mesh, args)
        return [_answer(job, predicted, job.surrogate.trust.at(inputs.rows, job.mesh), args)]
    by_mesh = []
    for label, row, mesh in zip(inputs.labels, inputs.rows, inputs.meshes, strict=True):
        try:
            by_mesh.append(_predicted(job, row[None], mesh, args))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
    trust = job.surrogate.trust.at(inputs.rows, list(inputs.meshes))  # of all together, which may have shifted
    return [_answer(job, predicted, trust.of_sample(k), args) for k, predicted in enumerate(by_mesh)]


def _predicted(job: _Job, rows: np.ndarray, mesh: Mesh | None, args: Namespace) -> _Predicted:
    asked = job.surrogate.predict(rows, times=job.times, mesh=mesh, warn=False)
    if args.bounds and job.times is not None:
        return _Predicted(asked, job.surrogate.predict(rows, mesh=mesh, warn=False))
    return _Predicted(asked, asked)


def _answer(job: _Job, predicted: _Predicted, trust: LocalTrust, args: Namespace) -> _Answer:
    values = _named(job.known, predicted.asked)
    if args.band:
        bands = trust.band(predicted.asked, job.coverage, job.times)
        values = beside_bands(values, by_name(bands).values())
    bounds = {}
    if args.bounds:
        bounds = _named(job.known, trust.bound(predicted.for_bounds, job.coverage))
    of_inputs = shortened([finding.sentence for finding in trust.findings])
    return _Answer(values, bounds, [*job.surrogate._warnings_of(job.steps), *of_inputs], int(trust.warned.sum()))


def _warn_of_no_bounds(job: _Job, answers: Sequence[_Answer]) -> None:
    warned = sum(answer.warned for answer in answers)
    if warned:
        total = counted(len(job.inputs.rows), "sample")
        warn_of([f"For the {warned:,} of {total} with a warning, the bounds and bands are written as inf."])


def _warn(job: _Job, answers: Sequence[_Answer]) -> None:
    pipeline.warn(job.inputs.fields)
    if job.inputs.meshes is None:
        warn_of(answers[0].unusual)
        return
    unusual = _unusual_by_mesh(job, answers)
    for label in list(unusual)[:_MOST_WARNED]:
        warn_of([f"{label}: {' '.join(unusual[label])}"])
    more = len(unusual) - _MOST_WARNED
    if more > 0:
        warn_of([f"{more:,} more of the meshes, or their inputs, are unlike those in training."])


class _Files:
    """The file after --out, with any others that its format needs. Making it checks that they can be written."""

    def __init__(self, job: _Job, args: Namespace) -> None:
        outputs = laid_out(job.known, job.surrogate.report.get("output_shape"))
        key = None if is_named(job.known) else "outputs"
        self._job = job
        self._args = args
        self._main = Destination(args.out, outputs, job.inputs.labels, job.steps, key, job.inputs.single)
        self._all = self._main.with_bands() if args.band else [self._main]
        for destination in self._all:
            for file in destination.files:
                check_file(file, [file.suffix.lower()], args.overwrite)
                if args.bounds and args.bounds.resolve() == file.resolve():
                    raise ValueError(f"--out and --bounds both name {file}; give each its own file")

    def write(self, answers: Sequence[_Answer]) -> list[str]:
        """Write them, and return a line on each."""
        values = _joined([answer.values for answer in answers])
        for destination in self._all:
            destination.write(values, self._args.overwrite)
        lines = [f"{_shortened(self._main.main_files)}: {_contents(self._job)}"]
        if self._args.band:
            files = _shortened(self._all[-1].main_files)
            lines.append(f"{files}: their band, for a coverage of {100 * self._job.coverage:g}%")
        return lines


class _Folder:
    """A folder with the fields of each mesh in its own file, and a table of numbers. Making it checks the place."""

    def __init__(self, job: _Job, args: Namespace) -> None:
        self._job = job
        self._args = args
        out: Path = args.out
        if args.bounds and args.bounds.resolve().is_relative_to(out.resolve()):
            raise ValueError(f"--bounds {args.bounds} would be replaced with --out {out}; name a file beside it")
        if out.suffix.lower() in writing.SUFFIXES:
            meshes = "a pattern of meshes gives" if args.mesh else "the samples have different shapes, which gives"
            raise ValueError(f"{meshes} a file for each, so --out must name a folder, such as {out.stem}")
        check_destination(out, args.overwrite)
        if out.is_dir() and any(out.iterdir()) and not _holds_predictions(out):
            raise FileExistsError(f"{out} holds other results than predictions, which are kept; choose another name")

    def write(self, answers: Sequence[_Answer]) -> list[str]:
        """Write it, and return a line on it."""
        job, args = self._job, self._args
        labels = job.inputs.labels
        assert job.inputs.meshes is not None
        with new_folder(args.out, args.overwrite) as folder:
            for stem, mesh, answer in zip(own_meshes.stems(labels), job.inputs.meshes, answers, strict=True):
                self._write_fields(folder, stem, mesh, answer)
            self._write_numbers(folder / _TABLE, answers)
            write_report(folder, _KIND, {"meshes": labels, "warnings": _unusual_by_mesh(job, answers)})
        return [f"{args.out}: {_contents(job)}"]

    def _write_fields(self, folder: Path, stem: str, mesh: Mesh, answer: _Answer) -> None:
        fields = [output for output in self._outputs(on_mesh(self._job.known, mesh)) if output.space]
        if not fields:
            return
        steps = self._job.steps
        is_series = steps is not None and len(steps) > 1 and any(field.times is not None for field in fields)
        name = f"{stem}.pvd" if is_series else f"{stem}.vtu"
        Destination(folder / name, fields, [name], steps).write(answer.values, overwrite=False)

    def _write_numbers(self, path: Path, answers: Sequence[_Answer]) -> None:
        numbers = [output for output in self._outputs(self._job.known) if not output.space]
        if not numbers:
            return
        table = {each.name: np.concatenate([answer.values[each.name] for answer in answers]) for each in numbers}
        Destination(path, numbers, self._job.inputs.labels, self._job.steps).write(table, overwrite=False)

    def _outputs(self, data: Dataset) -> list[Output]:
        outputs = list(data.output_parts)
        return [*outputs, *band_outputs(outputs)] if self._args.band else outputs


class _Bounds:
    """The file after --bounds. Making it checks that its format can hold a number for each output."""

    def __init__(self, job: _Job, args: Namespace) -> None:
        self._job = job
        self._args = args
        numbers = [Output(output.name, None, np.zeros((0, 1))) for output in job.known.output_parts]
        key = None if is_named(job.known) else "bounds"
        self._table = Destination(args.bounds, numbers, job.inputs.labels, key=key)

    def write(self, answers: Sequence[_Answer]) -> list[str]:
        """Write it, and return a line on it."""
        job, args = self._job, self._args
        bounds = _joined([answer.bounds for answer in answers])
        if is_named(job.known) or job.inputs.meshes is not None:
            self._table.write({name: values[:, None] for name, values in bounds.items()}, args.overwrite)
        else:  # a bare row of numbers, without labels
            writing.write_array(args.bounds, bounds[job.known.output_name], "bounds", args.overwrite, key="bounds")
        return [f"{args.bounds}: bounds on their L2 errors, for a coverage of {100 * job.coverage:g}%"]


def _fits_one_table(job: _Job, out: Path) -> bool:
    """Whether all outputs are plain numbers, and `out` names a file for such."""
    has_fields = any(output.space for output in job.known.output_parts)
    return not has_fields and out.suffix.lower() in writing.ARRAY_SUFFIXES


def _holds_predictions(folder: Path) -> bool:
    return (folder / "report.json").exists() and read_report(folder).get("kind") == _KIND


def _named(known: Dataset, predictions: Predictions) -> Arrays:
    """A lone output under its name too."""
    return {name or known.output_name: values for name, values in by_name(predictions).items()}


def _joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Mapping[str, np.ndarray]:
    """The samples of all parts. A lone part is not copied."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _unusual_by_mesh(job: _Job, answers: Sequence[_Answer]) -> dict[str, list[str]]:
    pairs = zip(job.inputs.labels, answers, strict=True)
    return {label: answer.unusual for label, answer in pairs if answer.unusual}


def _contents(job: _Job) -> str:
    """What was predicted, in words."""
    count, names = len(job.inputs.rows), job.known.output_name
    if job.inputs.meshes is not None:
        text = f"{names} on 1 mesh" if count == 1 else f"{names} on {count} meshes"
    else:
        unit = "sample" if job.steps is None else "run"
        text = f"{counted(count, unit)} of {names}"
    return text if job.steps is None else f"{text}, at {counted(len(job.steps), 'time')}"


def _shortened(files: Sequence[Path]) -> str:
    names = [str(file) for file in files]
    if len(names) > _MOST_SHOWN:
        names = [names[0], "...", *names[-2:]]
    return ", ".join(names)
