"""Train any Keras model by full-batch L-BFGS."""

import warnings
from functools import partial
from typing import Any

import keras
import numpy as np

from fem.files import PathLike
from keras_minn.checkpoint import Checkpoint, fingerprint
from keras_minn.training.callbacks import checked_callbacks
from keras_minn.training.choose_objective import choose_objective
from keras_minn.training.constraints import Constrained
from keras_minn.training.data import check_finite, checked, mapped
from keras_minn.training.descent import ENGINES, Descent, engine_name
from keras_minn.training.distributed import Replicas, ShardedObjective
from keras_minn.training.identity import identity
from keras_minn.training.loop import Loop
from keras_minn.training.losses import Losses
from keras_minn.training.objective import Objective
from keras_minn.training.scoring import get_metrics, score

ITERATIONS = Descent.steps


def fit_lbfgs(
    model: keras.Model,
    x: Any,
    y: Any,
    loss: Any,
    epochs: int,
    validation_data: Any = None,
    callbacks: Any = None,
    engine: str = "auto",
    verbose: int = 1,
    *,
    metrics: Any = None,
    time_limit: float | None = None,
    history_size: int | None = None,
    balance: bool = True,
    native: bool | None = None,
    checkpoint: PathLike | None = None,
) -> keras.callbacks.History:
    """Minimise `loss` over all the samples at once. An epoch is 20 iterations.

    However training ends, also by an exception, the model holds the finite weights of the lowest loss reached,
    unless a callback restores others. Ending early for any reason but a callback or `time_limit` warns.

    A model built in the scope of a `tf.distribute` strategy is trained on all its replicas. Every worker makes the
    same call, with all the samples. Callbacks, progress and the checkpoint are the first worker's.

    After a failed line search it starts afresh once. A weight's constraint `c` becomes part of the function,
    `loss(c(w))`. Batch normalisation keeps its statistics, since the same weights must give the same loss. The native
    kernels use every core, or as many as `tf.config.threading.set_intra_op_parallelism_threads` allows. A checkpoint
    replaces the trainable weights, so the model may be built anew without a seed.

    Args:
        model: any Keras model; it need not be compiled. It runs in inference mode, so dropout is off.
        x, y: arrays, or lists or dicts of arrays, as for `model.fit`. Memory-mapped arrays stream from disk.
        loss: a Keras loss or its name, or one per output. It must be a mean or a sum over samples.
        validation_data: `(x, y)`, evaluated after each epoch.
        callbacks: Keras callbacks. An iteration counts as a batch. Those that need a Keras optimizer are refused.
        engine: `"compact"`, which `"auto"` chooses, or `"tfp"` for `tfp.optimizer.lbfgs_minimize`.
        verbose: 0 for silence, 1 for a progress bar, 2 for a line per epoch.
        metrics: Keras metrics, evaluated after each epoch on the training and the validation data.
        time_limit: seconds, set-up included, after which no further iteration starts.
        history_size: the steps remembered. By default 100, or as many as fit in 2 GiB and a quarter of memory.
        balance: give each weight array its own step length, from its measured curvature. False is plain L-BFGS.
        native: True insists on the native kernels and False forbids them. By default they run where they can.
        checkpoint: a file for the optimiser's whole state, written at intervals, on Ctrl-C and at the end. If it
            exists, training goes on from it, and `epochs` and `time_limit` include what was done before.

    Returns:
        A Keras `History`, which also has `stop_reason`, a sentence; `stop_code`; `seconds`; and `path`, which says
        whether the native kernels ran and if not, why.
    """
    loop = Loop(model, epochs, time_limit, verbose)
    _check_settings(engine, epochs, history_size)
    x, y, names = checked(model, x, y)
    strategy = model.distribute_strategy
    replicas = Replicas(strategy) if strategy.num_replicas_in_sync > 1 else None
    if not (replicas and mapped((x, y))):  # of files, each replica reads only its own shard
        check_finite(x, y)
    if validation_data is not None:
        validation_data = _checked_validation(model, validation_data)
    if not model.trainable_variables:
        raise ValueError("The model has no trainable weights. Unfreeze a layer, or add one.")
    losses = Losses(loss, names, model.trainable_variables[0].dtype)
    metrics = get_metrics(metrics, local=replicas is not None)
    if metrics and len(y) > 1:
        raise ValueError("metrics need a model with one output. Evaluate several in a callback.")
    callbacks = checked_callbacks(callbacks, model, metrics)

    def train(objective: Objective) -> keras.callbacks.History:
        if any(variable.constraint is not None for variable in objective.variables):
            objective = Constrained(objective)
        saved = None
        if checkpoint is not None:
            settings = {
                "engine": engine_name(engine),
                "history_size": history_size,
                "balance": balance,
                "validation data": fingerprint(*keras.tree.flatten(validation_data or [])),
            }
            saved = loop.resume(Checkpoint(checkpoint, settings | identity(model, losses, x, y)))
        descent = Descent(objective, engine, history_size, balance, saved)
        if saved and not descent.consistent():
            raise ValueError(
                f"{checkpoint} belongs to another run: its weights now give another loss, so a layer or the loss has "
                "changed. Resume with the same model, or delete the file to start again."
            )
        del saved  # it is as large as the history
        evaluate = partial(score, objective, losses, metrics, (x, y), validation_data)
        return loop.run(descent, objective, callbacks, evaluate)

    if replicas:
        sharded = ShardedObjective(replicas, model, losses, x, y, native)
        history = sharded.lead(partial(train, sharded)) if replicas.first else sharded.serve(model)
    else:
        history = train(choose_objective(model, losses, x, y, native))
    if loop.position.trouble:
        warnings.warn(history.stop_reason, RuntimeWarning, stacklevel=2)
    return history


def _check_settings(engine: str, epochs: int, history_size: int | None) -> None:
    if engine not in ENGINES:
        raise ValueError(f"Unknown engine {engine!r}. Use one of {', '.join(ENGINES)}.")
    for name, value, least in (("epochs", epochs, 0), ("history_size", history_size, 1)):
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise ValueError(f"{name} must be a whole number, at least {least}. Received: {name}={value!r}")


def _checked_validation(model: keras.Model, data: Any) -> tuple[Any, list[np.ndarray]]:
    if not isinstance(data, list | tuple) or len(data) != 2:
        raise ValueError("validation_data must be a pair (x, y), such as (data.inputs, data.outputs).")
    x, y, _ = checked(model, data[0], data[1], "validation ")
    check_finite(x, y, "validation ")
    return x, y
