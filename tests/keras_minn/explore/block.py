"""The closed form that a stored folder was trained on: a solid in time, with names that look like markup."""

import numpy as np

import fem
from benchmarks.large_solid import cube

FOLDER = "block_folder_v2"
MESH, TIMES, LOW, HIGH = fem.Mesh(*cube(3)), np.linspace(0, 1, 5), (1, 10), (2, 50)
STRESS, PEAK, LOAD = "<img src=x onerror=alert(1)>", "<b>peak</b>", "=<i>load</i>"
SPACES = {"u": fem.FESpace(MESH, 1, 3), STRESS: fem.FESpace(MESH, 0), PEAK: None, "mass": None}


def outputs(p, times=TIMES):
    (a, b), t = np.asarray(p).T[:, :, None, None], times[:, None]
    u = b * t * (MESH.points.ravel() + np.abs(a - 1.4) ** 1.5 * np.sin(3 * a * MESH.points[:, ::-1].ravel()))
    stress = b[:, 0] * np.abs(SPACES[STRESS].nodes[:, 0] - a[:, 0] + 1)
    return {"u": u, STRESS: stress, PEAK: u.max(axis=2), "mass": np.abs(a - 1.6).ravel() + 3}
