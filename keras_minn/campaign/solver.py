"""The table `solver` of a study file: the command of one run, and the files that it leaves."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Self

from fem.formats.text import shortest
from fem.snapshots.sources import split_spec

from .design import Row
from .section import Section, choices, is_list, is_number

OUT = "out"  # stands for the run's folder
HERE = "here"  # stands for the study file's folder
# Doubled braces stand for single ones. Those round code, such as {"a": 1}, are no placeholder.
_PLACEHOLDER = re.compile(r"""\{\{|\}\}|\{([^{}"':;,$\s][^{}"':;,$\n]*)\}""")
_EXAMPLE = 'a list of arguments, such as ["python", "run.py", "{thickness}", "{out}"]'


@dataclass(frozen=True)
class Solver:
    """How to make one run.

    Attributes:
        command: the program and its arguments, with placeholders.
        outputs: the files in a run's folder, each with the name of an array in it if need be.
        mesh: a file for outputs that bring no mesh. It starts with `{out}` if each run leaves its own.
        timeout: the most seconds that a run may take.
    """

    section: Section
    command: tuple[str, ...]
    outputs: tuple[str, ...]
    mesh: str | None
    timeout: float | None

    @classmethod
    def of(cls, study: Section) -> Self:
        if "solver" not in study:
            study.expected("solver", "a table with the solver's `command`, and the `outputs` that it leaves")
        section = study.table("solver")
        section.allow(["command", "outputs", "mesh", "timeout"])
        timeout = section.number("timeout") if "timeout" in section else None
        if timeout is not None and timeout <= 0:
            section.expected("timeout", "a number of seconds above 0")
        return cls(section, _command(section), _outputs(section), _mesh(section), timeout)

    @property
    def placeholders(self) -> list[str]:
        return [name for argument in self.command for name in _PLACEHOLDER.findall(argument) if name]

    @property
    def fingerprint(self) -> str:
        """It tells a changed command, without giving the command away."""
        return hashlib.sha256(json.dumps(self.command).encode()).hexdigest()

    def check(self, names: Sequence[str]) -> None:
        """Refuse placeholders that are none of these inputs."""
        for name in self.placeholders:
            if name in (OUT, HERE) and name in names:
                self.section.refuse("command", f"uses {{{name}}} for a folder, so no input may have that name.")
            if name not in (*names, OUT, HERE):
                offer = choices(name, [*names, OUT, HERE])
                self.section.refuse("command", f"has {{{name}}}, which is no input. {offer} Write {{{{ for a brace.")

    def check_program(self) -> None:
        """Refuse a program that this machine does not have."""
        program = self.arguments({}, Path(), count=1)[0]
        if shutil.which(program) is None:
            self.section.refuse(
                "command",
                f"starts with {program!r}, which is no program that can be run here. Install it, or give its whole "
                "path; each argument is an item of its own in the list.",
            )

    def arguments(self, row: Row, folder: Path, count: int | None = None) -> list[str]:
        """The command of the run in `folder`, or its first `count` arguments. A value never makes more than one."""
        values = {name: value if isinstance(value, str) else shortest(value) for name, value in row.items()}
        values |= {OUT: str(folder.absolute()), HERE: str(self.section.folder)}

        def filled(match: re.Match[str]) -> str:
            return values[match[1]] if match[1] else match[0][0]

        return [self._file(argument) or _PLACEHOLDER.sub(filled, argument) for argument in self.command[:count]]

    def _file(self, argument: str) -> str | None:
        """The whole path of a file beside the study file, since the command runs in another folder."""
        path = self.section.folder / argument
        is_output = any(argument == split_spec(output)[0] for output in self.outputs)
        return str(path) if os.path.isfile(path) and not is_output else None


def _command(section: Section) -> tuple[str, ...]:
    given = section.values.get("command")
    arguments = list(section.values["command"]) if is_list(given) else []
    if not arguments or not all(isinstance(each, str) or is_number(each) for each in arguments):
        section.expected("command", _EXAMPLE)
    command = tuple(each if isinstance(each, str) else shortest(each) for each in arguments)
    if set(_PLACEHOLDER.findall(command[0])) - {"", HERE}:
        section.refuse("command", "must start with a program's name, which a table's value may not choose.")
    return command


def _outputs(section: Section) -> tuple[str, ...]:
    outputs = tuple(name.removeprefix(f"{{{OUT}}}/") for name in section.names("outputs"))
    for output in outputs:
        path = PurePath(split_spec(output)[0])
        if path.is_absolute() or ".." in path.parts:
            section.expected("outputs", 'files inside the folder of a run, such as ["result.vtu:stress"]')
    return outputs


def _mesh(section: Section) -> str | None:
    if "mesh" not in section:
        return None
    mesh = section.text("mesh")
    if mesh.startswith(f"{{{OUT}}}/"):
        return mesh
    path = section.folder / mesh
    if not path.is_file():
        section.expected("mesh", 'a file beside the study file, or one that each run leaves, as in "{out}/part.msh"')
    return str(path)
