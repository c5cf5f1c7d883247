"""The families that race, in the order of their trials. To add one, write a `Candidate` and add its row."""

from collections.abc import Callable
from dataclasses import dataclass

from keras_minn.models.auto.candidate import Candidate
from keras_minn.models.auto.dense import PODDense
from keras_minn.models.auto.paper import Hourglass
from keras_minn.models.auto.regression import Kernel, Linear, Mean
from keras_minn.models.auto.task import Task
from keras_minn.models.auto.unet import UNet, correcting_unet


@dataclass(frozen=True)
class Family:
    """A kind of model, and how it is tried.

    Attributes:
        make: a candidate from the task and a seed. It may raise `Unsuitable`.
        share: of the budget, for the trial.
        least: the seconds below which a trial would show nothing.
        compiled: whether it needs the compiled training kernels.
    """

    name: str
    make: Callable[[Task, int], Candidate]
    share: float
    least: float = 0.0
    compiled: bool = False


FAMILIES = (
    Family("training mean", Mean, 0.01),
    Family("linear map", Linear, 0.02),
    Family("POD with kernel regression", Kernel, 0.05),
    Family("U-net", UNet, 0.07, compiled=True),
    Family("POD with a U-net correction", correcting_unet, 0.05, compiled=True),
    Family("POD with a dense network", PODDense, 0.02, compiled=True),
    Family("the paper's network", Hourglass, 0.025, least=2.0),
)
