"""Result folders: a trained model with its errors and pictures. Importing this loads no TensorFlow."""

from ..folder.reading import load_model, read_report
from ..folder.writing import check_destination
from .results import write_results

__all__ = ["check_destination", "load_model", "read_report", "write_results"]
