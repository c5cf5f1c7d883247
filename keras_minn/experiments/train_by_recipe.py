"""Train a model by a recipe."""

from pathlib import Path
from typing import Any

import keras

import fem
from keras_minn.experiments.adam import fit_adam
from keras_minn.experiments.spec import Recipe
from keras_minn.training.fit import fit_lbfgs


def train_by(
    recipe: Recipe,
    model: keras.Model,
    data: fem.Dataset,
    loss: Any,
    seed: int,
    verbose: int,
    checkpoint: Path | None = None,
) -> keras.callbacks.History:
    """Train by Adam if the recipe has that, and else by L-BFGS."""
    if recipe.adam:
        return fit_adam(recipe, recipe.adam, model, data, loss, seed, verbose, checkpoint)
    return fit_lbfgs(
        model,
        data.inputs,
        data.outputs,
        loss,
        recipe.epochs,
        verbose=verbose,
        time_limit=recipe.seconds,
        history_size=recipe.history,
        balance=recipe.balance,
        checkpoint=checkpoint,
    )
