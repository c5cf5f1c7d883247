"""Use a trained model: on arrays here, or elsewhere as a SavedModel or an ONNX file. TensorFlow is loaded on use."""

from ..engines import predict
from .onnx_format import export_onnx
from .saved_model import export_saved_model

__all__ = ["export_onnx", "export_saved_model", "predict"]
