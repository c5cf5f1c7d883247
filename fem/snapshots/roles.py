"""What an array may be as an input or as an output: a field or plain numbers, steady or in time."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from fem.formats.stored import Stored
from fem.formats.table import NODE, TableFile, key
from fem.snapshots import runs, sources
from fem.snapshots.fields import Field, are_parameter_names
from fem.snapshots.layout import FEW_PARAMETERS, is_few
from fem.snapshots.pairing import Readings
from fem.snapshots.reader import Reader, WrongSize, as_numbers

_USUAL_COMPONENTS = 3  # a leading axis that is longer may be one of steps


@dataclass(frozen=True)
class Roles:
    """Reads arrays as inputs or as outputs.

    Attributes:
        readers: outputs lie on the first one's mesh, and a lone input on the last one's. `None` stands for no mesh.
        steps: the number of steps of a run, or 0 for steady samples.
        partners: the labels of the outputs.
        parameters: the user's word on whether the inputs are plain parameters, if any.
        samples_in: the user's choice of "rows" or "columns", if any.
    """

    readers: Sequence[Reader | None]
    steps: int
    partners: tuple[str, ...]
    parameters: bool | None
    samples_in: str | None

    def of_input(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        """The readings as parameters, a field or a load history. `alone` says that it is the only input."""
        if isinstance(source, TableFile):
            source = replace(source, takes_text=True)

        def field_in_time(timed: Stored) -> Readings:
            return runs.step_by_step(
                timed, lambda step: replace(self, parameters=False)._steady_input(step, role, alone)
            )

        if isinstance(source, Stored) and source.lengths:
            return field_in_time(source)
        steady = self._steady_input(source, role, alone)
        timed = self._with_steps(source, role)
        if timed is None or (self.parameters and timed.values.ndim == 2):
            return steady
        if fields := _upright_fields(steady):
            if timed.values.ndim == 2:
                fields[0].doubt(f"The {role} have as many values as a run has steps, and are taken for a field.")
            return fields
        width = timed.values[0, 0].size
        if not self.parameters and not self._is_few(width):
            misfit = ValueError(
                f"The {role} have {width} values at every step, which are no field on the mesh. Check the mesh; or, "
                "if these are plain loads, pass parameters=True."
            )
            return [*filter(_is_field, field_in_time(timed))] or [misfit]
        return runs.step_by_step(timed, lambda step: self._numbers(step, role))

    def of_output(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        """The readings as a field or as numbers, steady or in time. `alone` says that it is the only output."""

        def read(each: Stored | TableFile) -> Readings:
            return self._steady_output(each, role, alone)

        timed = self._with_steps(source, role)
        if timed is None:
            steady = read(source)
            for way in steady:
                if isinstance(way, Field) and not self.steps:
                    _doubt_components(way)
            return steady
        in_time = runs.step_by_step(timed, read)
        if timed.lengths or any(map(_is_field, in_time)):
            return in_time
        fields = _upright_fields(read(source))
        for field in fields:
            field.doubt(f"The {role} have an axis as long as the times, but are taken for a steady field.")
        return fields or in_time

    def _with_steps(self, source: Stored | TableFile, role: str) -> Stored | None:
        """The array, if its second axis may be that of the steps."""
        if isinstance(source, Stored) and source.lengths:
            return source
        if not self.steps:
            return None
        if isinstance(source, TableFile):
            with suppress(ValueError):
                source = as_numbers(source, role, None, self.partners)[0].stored
        if isinstance(source, TableFile) or source.points is not None or source.ids is not None:
            return None
        fits = source.values.shape[1:2] == (self.steps,) and source.values.size > 0
        has_names = source.has_categories or are_parameter_names(source.columns)
        return source if fits and not has_names else None

    def _steady_input(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        readers = [reader for reader in self.readers if reader]
        if not readers:
            numbers = [] if self.parameters is False else self._numbers(source, role)
            return numbers or [ValueError(sources.NO_MESH)]
        if alone:
            return readers[-1].readings(source, role, self.parameters)
        # One of several inputs may lie on either mesh, and `parameters=True` is for what lies on none.
        parameters = None if self.parameters else self.parameters
        ways = [way for reader in reversed(readers) for way in reader.readings(source, role, parameters)]
        if len(readers) > 1:
            ways.sort(key=lambda way: not _is_field(way))
        if self.parameters:
            ways += readers[0].readings(source, role, True)
        return ways

    def _steady_output(self, source: Stored | TableFile, role: str, alone: bool) -> Readings:
        reader = self.readers[0]
        ways = reader.readings(source, role, False) if reader else []
        if any(isinstance(way, Field) and not way.transposed and len(way.rows) > 1 for way in ways):
            return ways
        if ways and isinstance(source, TableFile) and any(NODE.fullmatch(key(name)) for name in source.table.names):
            return ways
        try:
            numbers = [way for way in self._numbers(source, role) if self._is_numbers(way, alone)]
        except ValueError as error:
            return [*ways, error]
        if numbers and not numbers[0].transposed:  # that they fit no mesh is then no fault
            ways = [way for way in ways if not isinstance(way, WrongSize)]
        return [*ways, *numbers] or [
            ValueError(f"{sources.NO_MESH} For numbers in time, give their times with times=.")
        ]

    def _is_numbers(self, way: Field, alone: bool) -> bool:
        """One value a sample and named columns are numbers. A few more may be, but many are a field of another mesh."""
        width = way.rows.shape[1]
        if width == 1:
            return True
        if way.transposed:
            return False
        if are_parameter_names(way.stored.columns):
            return True
        if not self.readers[0]:
            return self._is_few(width)
        way.doubt(f"The {way.role} do not fit the mesh, and are taken for {width} plain numbers a sample.")
        return self._is_few(width) and not alone

    def _is_few(self, width: int) -> bool:
        return is_few(self.readers[0].mesh, width) if self.readers[0] else width <= FEW_PARAMETERS

    def _numbers(self, source: Stored | TableFile, role: str) -> list[Field]:
        return as_numbers(source, role, self.samples_in, self.partners)


def _is_field(way: Field | ValueError) -> bool:
    return isinstance(way, Field) and way.space is not None


def _upright_fields(ways: Readings) -> list[Field]:
    """The readings that lie on a mesh, with a sample in each row of the array."""
    return [way for way in ways if isinstance(way, Field) and way.space and not way.transposed]


def _doubt_components(field: Field) -> None:
    """`(runs, steps, vertices)` fits a field with its components first, if the steps are few."""
    if field.space is None or field.layout is None or len(field.layout.shape) != 2:
        return
    components = field.space.components
    if components == field.layout.shape[0] and components > _USUAL_COMPONENTS:
        field.doubt(
            f"The {field.role} are taken for a field of {components} components. If those are the steps of runs, give "
            "their times with times=."
        )
