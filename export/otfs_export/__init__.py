"""A torch detector to one self-contained ONNX file, and that file to an engine."""

from ._engine import build_engine
from ._onnx import export_onnx

__all__ = ["build_engine", "export_onnx"]
