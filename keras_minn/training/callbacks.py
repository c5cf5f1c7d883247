"""Keras's callbacks in a loop that is not `model.fit`: each works as it does there, or is refused at the start."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import keras
from keras import callbacks as builtin

_NO_RATE = "L-BFGS has no learning rate: a line search sets each step. Leave it out"
_REFUSED = {
    builtin.LearningRateScheduler: _NO_RATE,
    builtin.ReduceLROnPlateau: _NO_RATE,
    builtin.SwapEMAWeights: "L-BFGS keeps no moving average of the weights. Leave it out",
    builtin.BackupAndRestore: "it cannot keep the state of L-BFGS. Pass checkpoint=FILE instead",
}
# What Keras's own callbacks carry from one epoch to the next.
_REMEMBERED = {
    builtin.EarlyStopping: ("best", "best_epoch", "best_weights", "stopped_epoch", "wait"),
    builtin.ModelCheckpoint: ("best",),
}
_MODES = {"up": "max", "down": "min"}  # a callback's mode, for the direction in which a metric gets better


def checked_callbacks(callbacks: Any, model: keras.Model, metrics: Sequence[keras.metrics.Metric]) -> list[Any]:
    """Return the callbacks as a flat list, or refuse one that cannot work.

    A callback that monitors one of `metrics` is told which way is better, as `compile` would.
    """
    flat = keras.tree.flatten(callbacks or [])
    modes = {metric.name: _MODES.get(getattr(metric, "_direction", "")) for metric in metrics}
    for callback in flat:
        if not isinstance(callback, builtin.Callback):
            raise ValueError(f"callbacks must be instances of keras.callbacks.Callback. Received: {callback!r}")
        if reason := _refusal(callback, model):
            raise ValueError(f"fit_lbfgs cannot use {type(callback).__name__}, because {reason}.")
        if hasattr(callback, "monitor_op") and getattr(callback, "mode", None) == "auto":
            callback.mode = modes.get(callback.monitor.removeprefix("val_")) or "auto"
    return flat


def _refusal(callback: Any, model: keras.Model) -> str | None:
    """Return the reason why the callback cannot work here, or None if it can."""
    if isinstance(callback, builtin.OrbaxCheckpoint) and getattr(model, "optimizer", None) is None:
        return "it reads the state of a Keras optimizer. Compile the model with any, or use ModelCheckpoint"
    if isinstance(callback, builtin.TensorBoard):
        if callback.write_steps_per_second:
            return "write_steps_per_second counts the steps of a Keras optimizer. Leave that argument out"
        if not find_spec("tensorboard"):
            return "TensorFlow writes its logs through another package. Run: pip install tensorboard"
    return next((reason for kind, reason in _REFUSED.items() if isinstance(callback, kind)), None)


def attach(callbacks: list[Any], model: keras.Model, **params: int) -> builtin.CallbackList:
    """Bind the callbacks to the model, with a `History` among them."""
    if callbacks and not hasattr(model, "optimizer"):
        model.optimizer = None  # as after `compile(optimizer=None)`; callbacks look for it
    listeners = builtin.CallbackList(callbacks, add_history=True, model=model, **params)
    for callback in callbacks:
        # Keras would find out only after the first epoch that it cannot tell which way is better.
        if getattr(callback, "monitor_op", True) is None and hasattr(callback, "_set_monitor_op"):
            callback._set_monitor_op()
    return listeners


def memories(callbacks: list[Any]) -> dict[str, dict[str, Any]]:
    """Return what a checkpoint keeps of the callbacks."""
    kept = {}
    for key, callback, names in _remembering(callbacks):
        kept[key] = {name: getattr(callback, name, None) for name in names}
    return kept


def remind(callbacks: list[Any], kept: dict[str, dict[str, Any]]) -> None:
    """Give the callbacks their `memories` back."""
    for key, callback, _ in _remembering(callbacks):
        for name, value in kept.get(key, {}).items():
            setattr(callback, name, value)


def _remembering(callbacks: list[Any]) -> list[tuple[str, Any, tuple[str, ...]]]:
    """List the callbacks that have a state, each with a key and the names of its attributes.

    The keys do not depend on what other callbacks there are.
    """
    found: list[tuple[str, Any, tuple[str, ...]]] = []
    for callback in callbacks:
        for kind, names in _REMEMBERED.items():
            if isinstance(callback, kind):
                key = f"{len(found)} {type(callback).__name__} {callback.monitor}"
                found.append((key, callback, names))
    return found
