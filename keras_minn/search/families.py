"""The families that race, in the order of their trials. To add one, write a `Candidate` and add its row.

A candidate has `train` and `describe`, and raises `Unsuitable` on samples that it cannot learn. The tests hold Keras
and the kernels equal for every row. A new kind of operation needs a class in `networks/graph.py`, a function in
`native/predictor.py` and a case in `layers/from_graph.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fem.samples import Shapes
from keras_minn.search import carried
from keras_minn.search.additive import Additive
from keras_minn.search.candidate import Candidate
from keras_minn.search.dense import PODDense
from keras_minn.search.design import Design, Kind
from keras_minn.search.informed import Informed, is_between_fields
from keras_minn.search.regression import Kernel, Linear, Mean
from keras_minn.search.stepping import Stepping
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.unet import UNetCandidate


@dataclass(frozen=True)
class Family:
    """A kind of model, and how it is tried.

    Attributes:
        key: its name in checkpoints, which never changes.
        name: its name for people.
        share: of the budget, for the trial.
        network: whether it trains in the compiled kernels, and so gains from more time.
        corrects: whether it builds on the best regression.
        seconds_a_sample: the most that its trial may take for each sample.
        applies: whether it is for samples of this kind at all. The report lists only those that are.
        corrected: the name for people of a correction that builds on it, if that is not the correction's own.
    """

    key: str
    name: str
    kind: type[Candidate]
    share: float
    network: bool = False
    corrects: bool = False
    seconds_a_sample: float = math.inf
    applies: Callable[[TrainingSet, Design], bool] | None = None
    corrected: str | None = None


def _in_time(samples: TrainingSet, design: Design) -> bool:
    return samples.steps > 1


def _one_at_a_time(samples: TrainingSet, design: Design) -> bool:
    return design.kind is Kind.ONE_AT_A_TIME


def _between_fields(samples: TrainingSet, design: Design) -> bool:
    return is_between_fields(samples)


def _remeshed(samples: TrainingSet, design: Design) -> bool:
    return samples.source.shapes is Shapes.REMESHED


def _morphed(samples: TrainingSet, design: Design) -> bool:
    return samples.shaping.morphed is not None


def _morphed_one_at_a_time(samples: TrainingSet, design: Design) -> bool:
    return _morphed(samples, design) and _one_at_a_time(samples, design)


def _morphed_fields(samples: TrainingSet, design: Design) -> bool:
    """A U-net on one mesh takes outputs that all lie on the same nodes."""
    degrees = {variable.degree for variable in samples.source.outputs}
    return _morphed(samples, design) and len(degrees) == 1 and None not in degrees


def _numbers_on_shapes(samples: TrainingSet, design: Design) -> bool:
    return _remeshed(samples, design) and not any(variable.is_field for variable in samples.source.outputs)


_ON_TABLES = (
    Family("measured linear", "a linear map of the measures", carried.MeasuredLinear, 0.02, applies=_numbers_on_shapes),
    Family("measured kernel", "a kernel of the measures", carried.MeasuredKernel, 0.04, applies=_numbers_on_shapes),
    Family("morphed linear", "a linear map on a morphed mesh", carried.MorphedLinear, 0.02, applies=_morphed),
    Family(
        "morphed kernel",
        "kernel regression on a morphed mesh",
        carried.MorphedKernel,
        0.08,
        applies=_remeshed,
        corrected="kernel regression on a morphed mesh with a U-net correction",
    ),
    Family(
        "morphed additive", "curves on a morphed mesh", carried.MorphedAdditive, 0.04, applies=_morphed_one_at_a_time
    ),
)
STEPPING = Family("stepping", "a stepping network", Stepping, 0.08, network=True, applies=_in_time)
FAMILIES = (
    Family("mean", "training mean", Mean, 0.01),
    Family("linear", "linear map", Linear, 0.02),
    Family("kernel", "POD with kernel regression", Kernel, 0.08),
    Family("additive", "a sum of one curve for each parameter", Additive, 0.04, applies=_one_at_a_time),
    Family(
        "informed",
        "mesh-informed map",
        Informed,
        0.15,
        applies=_between_fields,
        corrected="mesh-informed map with a U-net correction",
    ),
    *_ON_TABLES,
    STEPPING,
    Family("unet", "U-net", UNetCandidate, 0.07, network=True),
    Family("correction", "POD with a U-net correction", UNetCandidate, 0.05, network=True, corrects=True),
    Family(
        "morphed unet", "a U-net on a morphed mesh", carried.MorphedUNet, 0.05, network=True, applies=_morphed_fields
    ),
    Family("dense", "POD with a dense network", PODDense, 0.02, network=True, seconds_a_sample=0.01),
)
# Old checkpoints list these, without their candidates.
RETIRED = (Family("hourglass", "the paper's network", Mean, 0.0),)


def family_by_key(key: str) -> Family:
    return next(family for family in (*FAMILIES, *RETIRED) if family.key == key)


def is_network(name: str) -> bool:
    """Whether the family that a report lists by this name is a network."""
    return any(name == family.corrected or (family.network and name == family.name) for family in FAMILIES)
