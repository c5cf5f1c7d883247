"""A ridge whose height spans three decades, and a number. `ridge_folder_v3` holds a surrogate of these 30 runs."""

import numpy as np

import fem
import keras_minn as minn
from tests.keras_minn.search.machine import counted_machine

SPACE = fem.FESpace(fem.Mesh.interval(0, 1, 20))
X = SPACE.nodes[:, 0]


def outputs(p):
    height, place = p.T[:, :, None]
    u = 10 ** (3 * height) * (0.2 + np.exp(-(((X - 0.3 - 0.4 * place) / (0.1 + 0.1 * height)) ** 2)))
    return {"u": u, "drag": np.sin(5 * height * place) - 0.3}


def trained():
    p, spaces = np.random.default_rng(0).random((30, 2)), {"u": SPACE, "drag": None}
    data = fem.Dataset(p, outputs(p), None, spaces, parameter_names=["height", "place"])
    return minn.train(data, 200, rate=1e5, verbose=0, _machine=counted_machine())
