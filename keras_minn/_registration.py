"""Let Keras load our classes after a bare `import keras_minn`, which itself imports neither.

Keras looks classes up in a registry. We enter light stand-ins there, at once if Keras is loaded and otherwise as
soon as it is. Importing a class's module replaces its stand-in with the class.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

PACKAGE = "keras_minn"


def require_tensorflow() -> None:
    """Import Keras, and refuse any other backend."""
    try:
        backend = import_module("keras").config.backend()
    except ModuleNotFoundError as error:
        backend = str(error.name).partition(".")[0]
        if backend not in ("jax", "torch", "openvino"):
            raise
    if backend != "tensorflow":
        raise ImportError(
            f"keras-minn needs Keras's TensorFlow backend, but Keras is set to {backend}. Set the environment "
            'variable KERAS_BACKEND=tensorflow before Keras is imported, or "backend" in ~/.keras/keras.json.'
        )


@dataclass(frozen=True)
class _StandIn:
    module: str
    name: str

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(import_module(f"{PACKAGE}.{self.module}"), self.name).from_config(config)


def _enter(keras: ModuleType, classes: Mapping[str, str]) -> None:
    registry = keras.saving.get_custom_objects()
    for name, module in classes.items():
        registry.setdefault(f"{PACKAGE}>{name}", _StandIn(module, name))


class _AfterKeras:
    """An import hook that acts once, when Keras has been imported, and then removes itself."""

    def __init__(self, classes: Mapping[str, str]) -> None:
        self.classes = classes
        self.searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "keras" or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_enter(module: ModuleType) -> None:
            execute(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                _enter(module, self.classes)

        spec.loader.exec_module = execute_and_enter  # type: ignore[method-assign]
        return spec


def register_with_keras(classes: Mapping[str, str]) -> None:
    """Make `classes` (name -> module in this package) known to Keras."""
    if "keras" in sys.modules:
        _enter(sys.modules["keras"], classes)
    else:
        sys.meta_path.insert(0, _AfterKeras(classes))
