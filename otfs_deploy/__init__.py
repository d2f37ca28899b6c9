"""The toolchain: train, export, build an engine, check parity, and measure with `bench`.

torch is imported only when a name that needs it is used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._extras import need_torch

if TYPE_CHECKING:
    from otfs_export import build_engine as build

    from . import bench
    from ._export import export
    from ._recipe import Recipe
    from ._training.loop import train
    from ._training.recipe_files import load_recipe
    from ._training.trials import training_report
    from ._verify import parity

__all__ = [
    "Recipe",
    "bench",
    "build",
    "export",
    "load_recipe",
    "parity",
    "train",
    "training_report",
]

_HOMES = {
    "Recipe": ("._recipe", "Recipe"),
    "load_recipe": ("._training.recipe_files", "load_recipe"),
    "train": ("._training.loop", "train"),
    "training_report": ("._training.trials", "training_report"),
    "export": ("._export", "export"),
    "build": ("otfs_export", "build_engine"),
    "parity": ("._verify", "parity"),
}


def __getattr__(name: str) -> Any:
    if name == "bench":
        return importlib.import_module(".bench", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("export", "train", "training_report"):
        need_torch(name)
    module, own_name = _HOMES[name]
    return getattr(importlib.import_module(module, __name__), own_name)
