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
from keras_minn.training.data import check_finite, checked, mapped, take, with_weights
from keras_minn.training.descent import ENGINES, Descent, engine_name
from keras_minn.training.distributed import Replicas, ShardedObjective
from keras_minn.training.identity import identity
from keras_minn.training.loop import Loop
from keras_minn.training.losses import Losses, Target, Weighted
from keras_minn.training.objective import Objective
from keras_minn.training.scoring import get_metrics, score

ITERATIONS = Descent.steps


def fit_lbfgs(
    model: keras.Model,
    x: Any,
    y: Any = None,
    loss: Any = None,
    epochs: int = 1,
    validation_data: Any = None,
    callbacks: Any = None,
    engine: str = "auto",
    verbose: int = 1,
    *,
    sample_weight: Any = None,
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
            With `y=None` and no `loss`, the loss is what the model's layers give to `add_loss`.
        loss: a Keras loss or its name, or one per output. It must be a mean or a sum over samples. What layers
            give to `add_loss` is added to it, and must be a mean over samples, since they go through in chunks.
        validation_data: `(x, y)` or `(x, y, sample_weight)`, evaluated after each epoch. Without targets, `(x, None)`.
        callbacks: Keras callbacks. An iteration counts as a batch. Those that need a Keras optimizer are refused.
        engine: `"compact"`, which `"auto"` chooses, or `"tfp"` for `tfp.optimizer.lbfgs_minimize`.
        verbose: 0 for silence, 1 for a progress bar, 2 for a line per epoch.
        sample_weight: a factor for each sample's part of `loss`, or such an array for each output. A sample of weight
            zero may have any finite `y`. As in Keras, `add_loss` and `metrics` are not weighted.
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
    y = with_weights(y, sample_weight, names)
    strategy = model.distribute_strategy
    replicas = Replicas(strategy) if strategy.num_replicas_in_sync > 1 else None
    if not (replicas and mapped((x, y))):  # of files, each replica reads only its own shard
        check_finite(x, y)
    if validation_data is not None:
        validation_data = _checked_validation(model, validation_data, labelled=bool(y))
    if not model.trainable_variables:
        raise ValueError("The model has no trainable weights. Unfreeze a layer, or add one.")
    losses = Losses(loss, names, model.trainable_variables[0].dtype)
    if not y:
        _check_own_loss(model, x, "y is None")
    elif all(isinstance(target, Weighted) and not target.weights.any() for target in y):
        _check_own_loss(model, x, "every sample_weight is zero")
    metrics = get_metrics(metrics, local=replicas is not None)
    if metrics and not y:
        raise ValueError("metrics need targets, but y is None. Evaluate the model in a callback.")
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


def _check_own_loss(model: keras.Model, x: Any, cause: str) -> None:
    """Refuse a model that has nothing to minimise without targets. Penalties on weights alone would shrink them all."""
    model(take(x, slice(1)))
    penalties = [weight for weight in model.trainable_weights if weight.regularizer is not None]
    if len(model.losses) <= len(penalties):
        raise ValueError(f"There is no loss, since {cause} and no layer of the model calls add_loss. Give it one.")


def _checked_validation(model: keras.Model, data: Any, labelled: bool) -> tuple[Any, list[Target]]:
    if not isinstance(data, list | tuple) or len(data) not in (2, 3):
        raise ValueError(
            "validation_data must be a pair (x, y), such as (data.inputs, data.outputs), or (x, y, sample_weight)."
        )
    x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
    if labelled != (y is not None):
        raise ValueError("The training and the validation data must both have targets, or both have None for y.")
    x, values, names = checked(model, x, y, "validation ")
    targets = with_weights(values, sample_weight, names, "validation ")
    check_finite(x, targets, "validation ")
    return x, targets
