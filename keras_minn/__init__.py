"""Mesh-informed neural networks for Keras.

Names are imported on first use, so that the command line starts without TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from keras_minn._registration import register_with_keras, require_tensorflow

if TYPE_CHECKING:
    from keras_minn.campaign.planning import plan
    from keras_minn.campaign.solving import solve
    from keras_minn.export import export_onnx
    from keras_minn.initializers import LocalAverage, MeshHe, MeshTotal
    from keras_minn.layers.dirichlet import Dirichlet
    from keras_minn.layers.mesh_conv import MeshConv
    from keras_minn.layers.mesh_informed import MeshInformed
    from keras_minn.layers.mesh_unet import MeshUNet
    from keras_minn.layers.normalization import Denormalize, Normalize
    from keras_minn.layers.operator import Operator
    from keras_minn.layers.pod import PODCorrection, PODDecoder, PODEncoder
    from keras_minn.losses import H1Loss, L2Loss
    from keras_minn.metrics import RelativeL2Error
    from keras_minn.numerics.pod import POD
    from keras_minn.studies.studying import study
    from keras_minn.surrogate.loading import load
    from keras_minn.surrogate.surrogate import Surrogate
    from keras_minn.surrogate.training import fit_surrogate, train
    from keras_minn.training.fit import fit_lbfgs
    from keras_minn.trust import ErrorBound
    from keras_minn.uq import monte_carlo

__version__ = "0.1.0"

_MODULES = {
    "Denormalize": "layers.normalization",
    "Dirichlet": "layers.dirichlet",
    "ErrorBound": "trust",
    "H1Loss": "losses",
    "L2Loss": "losses",
    "LocalAverage": "initializers",
    "MeshConv": "layers.mesh_conv",
    "MeshHe": "initializers",
    "MeshInformed": "layers.mesh_informed",
    "MeshTotal": "initializers",
    "MeshUNet": "layers.mesh_unet",
    "Normalize": "layers.normalization",
    "Operator": "layers.operator",
    "POD": "numerics.pod",
    "PODCorrection": "layers.pod",
    "PODDecoder": "layers.pod",
    "PODEncoder": "layers.pod",
    "RelativeL2Error": "metrics",
    "Surrogate": "surrogate.surrogate",
    "export_onnx": "export",
    "fit_lbfgs": "training.fit",
    "fit_surrogate": "surrogate.training",
    "load": "surrogate.loading",
    "monte_carlo": "uq",
    "plan": "campaign.planning",
    "solve": "campaign.solving",
    "study": "studies.studying",
    "train": "surrogate.training",
}
__all__ = [
    "POD",
    "Denormalize",
    "Dirichlet",
    "ErrorBound",
    "H1Loss",
    "L2Loss",
    "LocalAverage",
    "MeshConv",
    "MeshHe",
    "MeshInformed",
    "MeshTotal",
    "MeshUNet",
    "Normalize",
    "Operator",
    "PODCorrection",
    "PODDecoder",
    "PODEncoder",
    "RelativeL2Error",
    "Surrogate",
    "export_onnx",
    "fit_lbfgs",
    "fit_surrogate",
    "load",
    "monte_carlo",
    "plan",
    "solve",
    "study",
    "train",
]
_FOR_KERAS = ("layers", "initializers", "losses", "metrics")
# Layers that our models hold, and that users have no need to name.
_INNER = {
    "Affine": "layers.affine",
    "Clip": "layers.transforms",
    "Exponential": "layers.transforms",
    "FourierOperator": "experiments.fno",
    "KernelSum": "layers.kernel",
    "Logarithm": "layers.logarithm",
    "PiecewiseLinear": "layers.piecewise",
    "Rectifier": "layers.mesh_unet",
    "Result": "layers.runs",
    "Unrolled": "layers.runs",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _MODULES[name].startswith((*_FOR_KERAS, "training")):
        require_tensorflow()
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_MODULES])


_KERAS_CLASSES = {name: module for name, module in _MODULES.items() if module.startswith(_FOR_KERAS)}
register_with_keras(_INNER | _KERAS_CLASSES)
