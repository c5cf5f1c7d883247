"""Reading a study file's values, with errors that give the key, what was expected, and the nearest valid name."""

import difflib
import math
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np

from fem.files import PathLike
from fem.formats.names import listed
from fem.formats.stored import require_file

StudyFile: TypeAlias = PathLike | Mapping[str, Any]  # a TOML file, or a dict with the same keys

TABLES = ("inputs", "quantities", "sensitivity", "optimize", "reliability", "calibrate", "solver")
_LONGEST_SHOWN = 60  # characters of a wrong value


@dataclass(frozen=True)
class Section:
    """A table of a study file.

    Attributes:
        source: what messages call the file.
        folder: where the file lies, which its relative paths start from.
        path: the keys that lead to this table, each followed by a dot.
    """

    values: Mapping[str, Any]
    source: str
    folder: Path
    path: str = ""

    @classmethod
    def read(cls, study: StudyFile) -> Self:
        """The whole file."""
        if isinstance(study, Mapping):
            whole = cls(study, "the study", Path.cwd())
        elif isinstance(study, str | os.PathLike):
            whole = cls(_parsed(Path(study)), str(study), Path(study).absolute().parent)
        else:
            raise TypeError(f"A study is a TOML file, or a dict with its keys; received {type(study).__name__}.")
        whole.allow(TABLES)
        return whole

    def __contains__(self, key: str) -> bool:
        return key in self.values

    @property
    def keys(self) -> list[str]:
        return list(self.values)

    def allow(self, keys: Sequence[str], kind: str = "key") -> None:
        """Refuse any other keys than these."""
        for key in self.values:
            if key not in keys:
                self.refuse(key, f"is no known {kind}. {choices(str(key), keys)}")

    def refuse(self, key: str, cause: str) -> NoReturn:
        """Raise an error about `key`, or about the table itself if that is empty."""
        raise ValueError(f"In {self.source}, `{(self.path + str(key)).rstrip('.')}` {cause}")

    def expected(self, key: str, what: str) -> NoReturn:
        if key not in self:
            self.refuse(key, f"is missing. Give {what}.")
        self.refuse(key, f"must be {what}; it is {repr(self.values[key])[:_LONGEST_SHOWN]}.")

    def table(self, key: str, example: str = "") -> Self:
        """The table under `key`, which is empty if there is none."""
        values = self.values.get(key, {})
        if not isinstance(values, Mapping):
            self.expected(key, f"a table, such as {example or f'[{key}]'}")
        return type(self)(values, self.source, self.folder, f"{self.path}{key}.")

    def one_of(self, keys: Sequence[str]) -> str:
        """The only one of these keys that the table has."""
        present = [key for key in keys if key in self]
        if len(present) != 1:
            self.refuse("", f"must have exactly one of {listed(keys)}; it has {listed(self.keys)}.")
        return present[0]

    def number(self, key: str) -> float:
        if not is_number(self.values.get(key)):
            self.expected(key, "a finite number")
        return float(self.values[key])

    def numbers(self, key: str, what: str, counts: Iterable[int]) -> list[float]:
        """A list of one of these lengths. `what` describes it."""
        values = self.values.get(key)
        if not is_list(values) or len(self.values[key]) not in counts or not all(map(is_number, self.values[key])):
            self.expected(key, what)
        return [float(value) for value in self.values[key]]

    def flag(self, key: str) -> bool:
        value = self.values.get(key, False)
        if not isinstance(value, bool):
            self.expected(key, "true or false")
        return value

    def text(self, key: str) -> str:
        value = self.values.get(key)
        if not isinstance(value, str) or not value:
            self.expected(key, "a name in quotes")
        return value

    def names(self, key: str, valid: Sequence[str] | None = None, kind: str = "name") -> list[str]:
        """One name or a list of them, which must be among the `valid` ones."""
        value = self.values.get(key)
        names: list[Any] = list(self.values[key]) if is_list(value) else [value]
        if not names or not all(isinstance(name, str) and name for name in names):
            self.expected(key, "a name in quotes, or a list of such")
        for name in names:
            if valid is not None and name not in valid:
                self.refuse(key, f"names {name!r}, which is no known {kind}. {choices(name, valid)}")
        return names


def choices(wrong: str, valid: Sequence[str]) -> str:
    """Sentences that offer the nearest valid name, and all of them."""
    if not valid:
        return "There is none."
    by_case = {name.casefold(): name for name in valid}
    nearest = difflib.get_close_matches(wrong.casefold(), by_case, 1, cutoff=0.5)
    guess = f"Did you mean {by_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose among {listed(valid)}."


def is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e300 and math.isfinite(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _parsed(path: Path) -> dict[str, Any]:
    require_file(path)
    data = path.read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"  # as Windows' editors save it
    try:
        return tomllib.loads(data.decode(encoding))
    except UnicodeError as error:
        raise ValueError(f"{path} is not text in UTF-8. Save it in that encoding.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}. Mend that line; names need quotes.") from error
