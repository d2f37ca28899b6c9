"""Whether the `train` extra is here."""

from importlib.util import find_spec

from otfs_runtime.internal import require

_MODULES = ("torch", "safetensors")


def has_torch() -> bool:
    return all(map(find_spec, _MODULES))


def need_torch(purpose: str) -> None:
    for module in _MODULES:
        require(module, "train", purpose)
