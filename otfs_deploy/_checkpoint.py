"""Checkpoints: safetensors files that hold weights, the recipe and how far it got."""

import json
from dataclasses import dataclass, field

import safetensors
import safetensors.torch
from torch import Tensor

from otfs_runtime import OtfsError
from otfs_runtime._errors import check_version
from otfs_runtime._files import StrPath, write_atomically
from otfs_runtime._model import MAX_MODEL_BYTES

from ._models import UnrolledDetector, build_model
from ._recipe import Recipe
from ._shipped import find

FORMAT_VERSION = 3
_KEY, _OPTIMIZER = "otfs-deploy", "optimizer."


@dataclass(frozen=True)
class Checkpoint:
    """A model after `step` steps of `recipe`. Only an unfinished run keeps its optimizer state."""

    model: UnrolledDetector
    recipe: Recipe
    step: int
    optimizer: dict[str, Tensor] = field(default_factory=dict)

    def save(self, path: StrPath) -> None:
        tensors = dict(self.model.state_dict())
        tensors |= {_OPTIMIZER + name: value for name, value in self.optimizer.items()}
        header = {
            "version": self.recipe._format_version,
            "recipe": self.recipe._stored(),
            "step": self.step,
        }
        on_host = {name: value.cpu().contiguous() for name, value in tensors.items()}
        write_atomically(path, safetensors.torch.save(on_host, {_KEY: json.dumps(header)}))

    @classmethod
    def load(cls, source: StrPath) -> "Checkpoint":
        """Load a shipped name or a checkpoint file."""
        path = find(source, ".safetensors")
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise OtfsError(f"model: {path} is larger than {MAX_MODEL_BYTES >> 20} MiB")
        try:
            with safetensors.safe_open(path, framework="pt") as file:
                header = json.loads((file.metadata() or {})[_KEY])
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            check_version(f"model: {path}", header["version"], FORMAT_VERSION)
            recipe, step = Recipe.from_dict(header["recipe"]), int(header["step"])
            model = build_model(recipe.model)
            model.load_state_dict(
                {k: v for k, v in tensors.items() if not k.startswith(_OPTIMIZER)}
            )
        except OtfsError:
            raise
        except (
            safetensors.SafetensorError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise OtfsError(
                f"model: {path} is truncated or is not an otfs-deploy checkpoint "
                f"({type(error).__name__}: {error})"
            ) from error
        if not all(value.isfinite().all() for value in tensors.values()):
            raise OtfsError(f"model: {path} holds NaN or infinity")
        optimizer = {
            name.removeprefix(_OPTIMIZER): value
            for name, value in tensors.items()
            if name.startswith(_OPTIMIZER)
        }
        return cls(model.eval(), recipe, step, optimizer)
