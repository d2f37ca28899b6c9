"""Baselines and measurements. It is handed detectors, and never imports torch."""

from ._baselines import baseline
from ._parity import Parity, parity
from ._report import Report, Table
from ._sweep import Point, sweep

__all__ = ["Parity", "Point", "Report", "Table", "baseline", "parity", "sweep"]
