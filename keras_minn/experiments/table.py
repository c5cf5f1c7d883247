"""The experiments of Franco, Manzoni and Zunino (2023), and our recipe for each. Importing this is cheap."""

from typing import Any

from keras_minn.experiments.spec import Adam, Experiment, Level, Recipe, Start, Units

# The brain's outline has 523 corners, which every mesh of it keeps, so its coarse meshes are finer than their steps
# suggest. These give our plainer arch about their 847 hidden nodes, and 1,035 cells for the geodesic distance.
_ARCH_REFINEMENT = 1.38
_ARCH_CENTROIDS = 0.048


def _ours(epochs: int, *starts: Start, **changes: Any) -> Recipe:
    """Return our recipe, which adds these aids to the paper's unless `changes` says otherwise."""
    aids: dict[str, Any] = {"normalize": True, "relative": True, "balance": True, "history": 30}
    return Recipe(epochs, starts or None, **aids | changes)


def _dense(seconds: float, *hidden: Start) -> Recipe:
    """Return a dense baseline's recipe. It gets the mesh-informed network's time: its epochs take many times longer."""
    return _ours(100, *hidden, Start(0.1), history=None, seconds=seconds)


def _by_adam(seconds: float, rate: float, batch: int) -> Recipe:
    """Return the recipe of a neural operator, which trains on mini-batches for so many `seconds`."""
    return Recipe(10_000, relative=True, adam=Adam(rate, batch, decay=0.01), seconds=seconds)


EXPERIMENTS = {
    "distance": Experiment(
        h=0.02,
        nodes=13_577,
        train=50,
        test=500,
        layers=(Units(100), Level(9), Level(3, 0.4), Level(1, 0.2)),
        paper=Recipe(50),
        ours=_ours(20, Start(spread=1), Start(0.1), Start(), Start()),
        baselines={"dense": _dense(20, Start(spread=1), Start(), Start())},
        published={"minn": 0.0414, "dense": 0.0478},
        quick_h=0.06,
    ),
    "area": Experiment(
        h=0.045,
        nodes=11_266,
        train=500,
        test=500,
        layers=(Level(3, 0.15), Level(3, 0.3), Level(1, 0.15)),
        paper=Recipe(50),
        ours=_ours(40, Start(0, 10), Start(1, 1), Start(0.3)),
        baselines={"dense": _dense(40, Start(), Start())},
        published={"minn": 0.0149, "dense": 0.0389},
        quick_h=0.12,
        auto_seconds=300,
    ),
    "maximal": Experiment(
        h=0.033,
        nodes=7_253,
        train=500,
        test=500,
        layers=(Level(3, 0.25), Level(3), Level(1, 0.25)),
        paper=Recipe(50),
        ours=_ours(30, Start(signed=True), Start(reach=0.2), Start()),
        baselines={"dense": _dense(65, Start(), Start())},
        published={"minn": 0.0365, "dense": 0.0670},
        quick_h=0.1,
    ),
    "porous-media": Experiment(
        h=0.03,
        nodes=5_987,
        train=500,
        test=500,
        layers=(Level(4, 0.4), Level(2), Level(1, 0.2)),
        paper=Recipe(100),
        ours=_ours(30, Start(), Start(0.01), Start()),
        baselines={"dense": _dense(75, Start(), Start())},
        published={"minn": 0.0429, "dense": 0.1567},
        quick_h=0.09,
        auto_seconds=300,
    ),
    "stokes": Experiment(
        h=0.08,
        nodes=17_050,
        train=450,
        test=50,
        layers=(Units(100), Level(9), Level(1, 1.0), Level(1, 0.08)),
        paper=Recipe(50, centroids=0.2),
        ours=_ours(45, Start(2, spread=2), Start(), Start(tilt=None), Start(tilt=None)),
        published={"minn": 0.0539},
        quick_h=0.2,
        metric="geodesic",
    ),
    "brain": Experiment(
        h=0.0213,
        nodes=2_414,
        train=900,
        test=100,
        layers=(Level(2.5, 0.05), Level(2.5, 0.1), Level(1, 0.05)),
        paper=Recipe(300, centroids=_ARCH_CENTROIDS),
        ours=_ours(
            400,
            *[Start(1, 2, signed=True)] * 2,
            Start(0.1),
            adam=Adam(0.15, 32, decay=0.01, by_fan_in=True, turn_every=1000),
            centroids=_ARCH_CENTROIDS,
        ),
        published={"minn": 0.0740},
        quick_h=0.05,
        metric="geodesic",
        correlated_by_centroids=True,
        refinement=_ARCH_REFINEMENT,
    ),
    "darcy": Experiment(
        h=2**0.5 / 28,
        nodes=841,
        train=1000,
        test=200,
        layers=(
            Level(4, 0.1, 0),
            Level(4, 0.4, 0),
            Level(1, 0.2),
            Level(1, 0.2),
            Level(1, 0.1),
            Level(1, 0.2),
        ),
        paper=Recipe(300),
        ours=_ours(200, Start(), *[Start(1, 1)] * 4, Start(), adam=Adam(0.02, 32, decay=0.02, by_fan_in=True)),
        baselines={"fno": _by_adam(95, 3e-3, 8), "pod-deeponet": _by_adam(95, 1e-3, 32)},
        published={"minn": 0.0278, "fno": 0.0241, "pod-deeponet": 0.0232},
        quick_h=2**0.5 / 14,
        slope=0.3,
        rectified_output=True,
    ),
    "kuramoto": Experiment(
        h=2**0.5,
        nodes=10_000,
        train=500,
        test=500,
        layers=(Units(50), Level(3), Level(1, 20.0), Level(1, 6.0)),
        paper=Recipe(500),
        ours=_ours(12, Start(spread=2), Start(0.3), Start(), Start(), relative=False),
        baselines={"fno": _by_adam(62, 3e-3, 4), "pod-deeponet": _by_adam(62, 1e-3, 32)},
        published={"minn": 0.0587, "fno": 0.0941, "pod-deeponet": 0.0697},
        quick_h=4 * 2**0.5,
        metric="periodic",
        space_time=True,
    ),
    "advection": Experiment(
        h=0.001,
        nodes=None,
        train=750,
        test=250,
        layers=(Units(100), Units(100), Level(20), Level(4, 0.1), Level(1, 0.01)),
        paper=Recipe(500, adam=Adam(halving=100)),
        ours=_ours(700, *[Start()] * 3, Start(tilt=None), Start(0.1), history=100, hats=2, shifted_copies=2),
        baselines={"fno": _by_adam(120, 3e-3, 16), "pod-deeponet": _by_adam(120, 3e-3, 64)},
        published={"minn": 0.0418, "fno": 0.1108, "pod-deeponet": 0.4263},
        quick_h=0.002,
    ),
    "oxygen": Experiment(
        h=0.033,
        nodes=7_253,
        train=4500,
        test=500,
        layers=(Level(3, 0.1), Level(3), Level(1, 0.1)),
        paper=Recipe(50),
        ours=_ours(
            120,
            Start(1, 2, signed=True),
            Start(reach=0.3),
            Start(1, 1),
            adam=Adam(0.02, 64, decay=0.03, by_fan_in=True),
            turned_copies=7,
        ),
        published={"minn": 0.0499},
        quick_h=0.08,
    ),
}

NAMES = tuple(EXPERIMENTS)
