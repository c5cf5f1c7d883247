"""Parametrised problems that make their own datasets: the paper's ten, and a base class for yours.

To add one:

1. Subclass `Problem` in a new file, as `_area.py` does: `default_mesh`, `draw`, and `_solve` for one input.
2. List it below, and test the solver in `tests/fem/problems/test_solvers.py`.
3. For the command line, add its name, network and recipe to `keras_minn/experiments/table.py`.

If a released problem's samples change, raise its `_revision`, so that caches are not reused.
"""

from fem.problems._advection import Advection
from fem.problems._area import AreaOperator
from fem.problems._base import Problem
from fem.problems._brain import BrainRecovery
from fem.problems._darcy import Darcy
from fem.problems._distance import DistanceFamily
from fem.problems._kuramoto import KuramotoSivashinsky
from fem.problems._maximal import MaximalOperator
from fem.problems._oxygen import OxygenTransfer
from fem.problems._porous_media import PorousMedia
from fem.problems._stokes import StokesChannels

BY_NAME: dict[str, type[Problem]] = {
    "distance": DistanceFamily,
    "area": AreaOperator,
    "maximal": MaximalOperator,
    "porous-media": PorousMedia,
    "stokes": StokesChannels,
    "brain": BrainRecovery,
    "darcy": Darcy,
    "kuramoto": KuramotoSivashinsky,
    "advection": Advection,
    "oxygen": OxygenTransfer,
}

__all__ = [
    "BY_NAME",
    "Advection",
    "AreaOperator",
    "BrainRecovery",
    "Darcy",
    "DistanceFamily",
    "KuramotoSivashinsky",
    "MaximalOperator",
    "OxygenTransfer",
    "PorousMedia",
    "Problem",
    "StokesChannels",
]
