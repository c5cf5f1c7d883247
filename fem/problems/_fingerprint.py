"""A digest of everything that decides a problem's samples: its class, its settings and its mesh.

Our own code counts by name and revision. Other code counts by its instructions, with the constants,
closures and globals that they read, so that editing a subclass retires its cached samples.
"""

import hashlib
import inspect
import os
from collections.abc import Iterator
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.problems._sampler import Sampler
from fem.space import FESpace


def is_ours(definition: Any) -> bool:
    """Whether a class or function is part of this package."""
    return str(getattr(definition, "__module__", "")).startswith("fem.")


def fingerprint(value: object) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, {}):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:20]


def _pieces(value: Any, seen: dict[int, tuple[int, object]]) -> Iterator[bytes]:
    """The bytes that stand for a value. One that was `seen` before counts by its number, so that circles end."""
    if value is None or isinstance(value, int | float | complex | str | bytes | range | os.PathLike):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) in seen:
        yield f"again {seen[id(value)][0]}".encode()
    else:
        if not isinstance(value, tuple):  # which tuples are shared is up to the interpreter
            seen[id(value)] = len(seen), value  # holding the value keeps its id from being used again
        parts = _parts(value)
        yield f"{type(value).__name__} {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, seen)


def _parts(value: Any) -> list[Any]:
    """What a compound value is made of. Any change here retires every user's cached samples."""
    match value:
        case list() | tuple():
            return list(value)
        case np.ndarray():
            return list(value.flat)
        case dict():
            return sorted(value.items(), key=lambda item: fingerprint(item[0]))
        case set() | frozenset():
            return sorted(map(fingerprint, value))
        case Mesh():
            return [value.points, value.cells.astype(np.int64), dict(value.boundaries)]
        case FESpace():
            return [value.mesh, value.degree, value.components, value.bubble]
        case Sampler():
            settings = {name: item for name, item in value.__getstate__().items() if name != "_assigned"}
            return [type(value), value._revision, value._block, settings]
        case ModuleType():
            return [value.__name__]
        case type() | FunctionType() if is_ours(value):
            return [value.__qualname__.replace("Sampler.", "Problem.")]  # caches know methods by their public class
        case type() if _is_installed(value) and not issubclass(value, Sampler):
            return [value.__module__, value.__qualname__]
        case type():
            members = {name: item for name, item in vars(value).items() if not _is_incidental(name, item)}
            return [value.__qualname__, value.__bases__, members]
        case FunctionType():
            return [value.__code__, value.__defaults__, value.__kwdefaults__, _reads(value)]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case MethodType():
            return [value.__func__, value.__self__]
        case classmethod() | staticmethod():
            return [value.__func__]
        case property():
            return [value.fget]
        case cached_property():
            return [value.func]
        case partial():
            return [value.func, value.args, value.keywords]
    if sparse.issparse(value):
        matrix = value.tocoo(copy=True)
        matrix.sum_duplicates()
        return [matrix.shape, matrix.coords, matrix.data]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    kind = type(value)
    names = [*getattr(value, "__dict__", ()), *getattr(kind, "__slots__", ()), "__name__"]
    state = {n: getattr(value, n, None) for n in names if not isinstance(getattr(kind, n, 0), cached_property)}
    text = repr(value) if _is_installed(kind) and not hasattr(value, "__dict__") else ""
    has_address = "0x" in text  # which differs from run to run
    return [kind, state, "" if has_address else text]


def _is_incidental(name: str, member: object) -> bool:
    return name == "_abc_impl" or (name.startswith("__") and not isinstance(member, FunctionType))


def _is_installed(definition: Any) -> bool:
    """Whether a class or function comes with Python or a library, and so is not being edited."""
    try:
        path = inspect.getfile(definition)
    except (TypeError, OSError):
        return definition.__module__ != "__main__"
    return "-packages" in path or path.startswith(os.path.dirname(os.__file__))


def _reads(function: FunctionType) -> list[Any]:
    """The values that a function takes from outside itself."""
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            cells.append(None)
    names: set[str] = set()
    codes = [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    if _is_installed(function):  # follow a library's constants, but not all its code and state
        used = {name: item for name, item in used.items() if isinstance(item, int | float | str | tuple)}
    return [cells, used]
