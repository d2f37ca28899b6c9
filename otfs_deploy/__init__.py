"""Train and export OTFS detectors. torch is imported only when one of these names is used."""

import importlib
from typing import TYPE_CHECKING, Any

from ._extras import need_torch

if TYPE_CHECKING:
    from ._export import export
    from ._recipe import Recipe
    from ._training.loop import train
    from ._training.recipe_files import load_recipe
    from ._training.trials import training_report

__all__ = ["Recipe", "export", "load_recipe", "train", "training_report"]
_WITH_TORCH = {
    "export": "._export",
    "train": "._training.loop",
    "training_report": "._training.trials",
}


def __getattr__(name: str) -> Any:
    if name in ("Recipe", "load_recipe"):
        module = "._recipe" if name == "Recipe" else "._training.recipe_files"
        return getattr(importlib.import_module(module, __name__), name)
    if name in _WITH_TORCH:
        need_torch(name)
        return getattr(importlib.import_module(_WITH_TORCH[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
