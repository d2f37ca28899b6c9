"""The whole detector as one GPU kernel: its source, its build, and two ways to run it."""

from .engine import load, probe

__all__ = ["load", "probe"]
