"""The vocabulary in which an experiment is written down."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Units:
    """A dense layer to this many plain numbers."""

    count: int


@dataclass(frozen=True)
class Level:
    """A layer to the space of this `degree` at `step` times `h`: mesh-informed if it has a `support`, else dense."""

    step: float
    support: float | None = None
    degree: int = 1


@dataclass(frozen=True)
class Start:
    """How one layer's weights start.

    A mesh-informed row is `LocalAverage(gain, tilt, signed)`, or He's if `tilt` is None. A dense kernel is He's
    times `gain`, or a local average of radius `reach`. Biases are uniform within `spread` of zero.
    """

    gain: float = 1.0
    tilt: float | None = 0.0
    spread: float = 0.0
    signed: bool = False
    reach: float | None = None


@dataclass(frozen=True)
class Adam:
    """The settings of Adam, for which an epoch is 100 steps.

    The rate is halved every `halving` epochs, or else warms up and falls to zero.
    """

    rate: float = 1e-3
    batch: int | None = None  # None is all the samples
    halving: int | None = None
    decay: float = 0.0
    by_fan_in: bool = False  # divide a kernel's rate by the root of its inputs per output
    turn_every: int | None = None  # SOAP: the steps after which each neuron's weights get a new basis

    @property
    def name(self) -> str:
        return "SOAP" if self.turn_every else "Adam"


@dataclass(frozen=True)
class Recipe:
    """How a network is trained. The defaults are the paper's: He's weights, raw data, plain L-BFGS."""

    epochs: int
    starts: tuple[Start, ...] | None = None
    normalize: bool = False
    relative: bool = False
    balance: bool = False
    history: int | None = None
    adam: Adam | None = None  # in place of L-BFGS
    seconds: float | None = None
    # For one parameter: the first two layers start as hat functions of it, this many knots wide on each side.
    hats: int = 0
    centroids: float | None = None  # the step of the mesh for the paper's geodesic distance; None is our own distance
    turned_copies: int | None = None  # of each training sample, where the domain is a disk
    shifted_copies: int | None = None  # the same, where it is an interval


@dataclass(frozen=True)
class Experiment:
    """One of the paper's experiments: its mesh size `h`, its samples, its network, and the recipes to train it."""

    h: float | None  # None on a user's mesh
    nodes: int | None  # in the paper, if it says
    train: int
    test: int
    layers: tuple[Units | Level, ...]
    paper: Recipe
    ours: Recipe
    published: dict[str, float]  # test error by model
    quick_h: float
    baselines: dict[str, Recipe] = field(default_factory=dict)
    auto_seconds: float = 600  # the budget of the automatic surrogate
    slope: float = 0.1
    rectified_output: bool = False
    metric: Literal["euclidean", "periodic", "geodesic"] = "euclidean"
    correlated_by_centroids: bool = False  # the inputs' covariance uses the paper's geodesic distance too
    refinement: float = 1.0  # our meshes of the hidden levels are so much finer than their steps say
    space_time: bool = False  # the loss is the nodal mean square, and the error a mean over time
