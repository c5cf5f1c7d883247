"""What an array may be as an input or as an output: a field or plain numbers, steady or in time."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from fem.formats.stored import Stored
from fem.formats.table import NODE, TableFile, key
from fem.snapshots import runs, sources
from fem.snapshots.fields import Field, Reader, WrongSize, are_parameter_names, as_numbers
from fem.snapshots.layout import FEW_PARAMETERS, is_few
from fem.snapshots.pairing import Readings


@dataclass(frozen=True)
class Roles:
    """Outputs lie on the first reader's mesh and a lone input on the last's; `None` stands for no mesh.

    Runs have so many `steps`, and `partners` label the outputs. The rest are users' choices.
    """

    readers: Sequence[Reader | None]
    steps: int
    partners: tuple[str, ...]
    parameters: bool | None
    samples_in: str | None

    def of_input(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        if isinstance(source, Stored) and source.lengths:
            raise ValueError(
                f"The {role} have several steps in each run, but an input field must hold for the whole run. "
                "NAME@first takes the first step of each file."
            )
        steady, timed = self._steady_input(source, role, alone), self._with_steps(source, role)
        if timed is None or (self.parameters and timed.values.ndim == 2):
            return steady
        fields = [way for way in steady if isinstance(way, Field) and way.space and not way.transposed]
        width = timed.values[0, 0].size
        if not self.parameters and not fields and not self._is_few(width):
            raise ValueError(
                f"The {role} have {width} values at every step, but an input field must hold for the whole run. "
                "Give the first step alone; or, if these are plain loads, pass parameters=True."
            )
        if fields and timed.values.ndim == 2:
            fields[0].doubt(f"The {role} have as many values as a run has steps, and are taken for a field.")
        return fields or runs.step_by_step(timed, lambda step: self._numbers(step, role))

    def of_output(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        def read(each: Stored | TableFile) -> Readings:
            return self._steady_output(each, role, alone)

        if (timed := self._with_steps(source, role)) is None:
            return [_doubting_steps(way) if isinstance(way, Field) and not self.steps else way for way in read(source)]
        in_time = runs.step_by_step(timed, read)
        if timed.lengths or any(isinstance(way, Field) and way.space for way in in_time):
            return in_time
        fields = [way for way in read(source) if isinstance(way, Field) and way.space and not way.transposed]
        for field in fields:
            field.doubt(f"The {role} have an axis as long as the times, but are taken for a steady field.")
        return fields or in_time

    def _with_steps(self, source: Stored | TableFile, role: str) -> Stored | None:
        """The array, if its second axis may be that of the steps."""
        if isinstance(source, Stored) and source.lengths:
            return source
        if self.steps and isinstance(source, TableFile):
            with suppress(ValueError):
                source = as_numbers(source, role, None, self.partners)[0].stored
        if not self.steps or isinstance(source, TableFile) or source.points is not None or source.ids is not None:
            return None
        fits = source.values.shape[1:2] == (self.steps,) and source.values.size
        return source if fits and not are_parameter_names(source.columns) else None

    def _steady_input(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        readers = [reader for reader in self.readers if reader]
        if not readers:
            return (self.parameters is not False and self._numbers(source, role)) or [ValueError(sources.NO_MESH)]
        if alone:
            return readers[-1].readings(source, role, self.parameters)
        # Such an input may lie on either mesh, and `parameters` is for what lies on none.
        ways = [way for reader in readers[::-1] for way in reader.readings(source, role, self.parameters and None)]
        ways.sort(key=lambda way: len(readers) > 1 and not getattr(way, "space", None))
        return ways + (readers[0].readings(source, role, True) if self.parameters else [])

    def _steady_output(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        reader, numbers = self.readers[0], []
        ways: list[Field | ValueError] = reader.readings(source, role, False) if reader else []
        if any(isinstance(way, Field) and not way.transposed and len(way.rows) > 1 for way in ways):
            return ways
        if ways and isinstance(source, TableFile) and any(NODE.fullmatch(key(name)) for name in source.table.names):
            return ways
        try:
            numbers = [way for way in self._numbers(source, role) if self._is_numbers(way, alone)]
        except ValueError as error:
            ways.append(error)
        if numbers and not numbers[0].transposed:  # that they fit no mesh is then no fault
            ways = [way for way in ways if not isinstance(way, WrongSize)]
        return [*ways, *numbers] or [
            ValueError(f"{sources.NO_MESH} For numbers in time, give their times with times=.")
        ]

    def _is_numbers(self, way: Field, alone: bool) -> bool:
        """One value a sample and named columns are numbers. A few more may be, but many are a field of another mesh."""
        width = way.rows.shape[1]
        if width == 1 or way.transposed or are_parameter_names(way.stored.columns):
            return width == 1 or not way.transposed
        if self.readers[0]:
            way.doubt(f"The {way.role} do not fit the mesh, and are taken for {width} plain numbers a sample.")
        return self._is_few(width) and not (alone and self.readers[0])

    def _is_few(self, width: int) -> bool:
        return is_few(self.readers[0].mesh, width) if self.readers[0] else width <= FEW_PARAMETERS

    def _numbers(self, source: Stored | TableFile, role: str) -> list[Field]:
        return as_numbers(source, role, self.samples_in, self.partners)


def _doubting_steps(field: Field) -> Field:
    """`(runs, steps, vertices)` fits a field with its components first, if the steps are few."""
    if (
        field.space
        and field.layout
        and len(shape := field.layout.shape) == 2
        and field.space.components == shape[0] > 3
    ):
        field.doubt(
            f"The {field.role} are taken for a field of {shape[0]} components. If those are the steps of runs, give "
            "their times with times=."
        )
    return field
