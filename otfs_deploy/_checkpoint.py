"""Checkpoints: safetensors files that hold weights, the recipe and how far it got."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor, nn

from otfs_runtime import OtfsError
from otfs_runtime.internal import (
    MAX_MODEL_BYTES,
    StrPath,
    check_version,
    read_limited,
    write_atomically,
)

from ._models import UnrolledDetector, build_model
from ._recipe import Recipe
from ._shipped import find

FORMAT_VERSION = 3
_KEY, _OPTIMIZER = "otfs-deploy", "optimizer."
_MOST_BYTES = 3 * MAX_MODEL_BYTES  # Adam keeps two more values for each weight


@dataclass(frozen=True)
class Record:
    """What a run has seen so far.

    Attributes:
        history: the step, loss and validation BER at the start and at each checkpoint.
        trials: for the detector "before", "after" and with its "GNN off", the bit errors of each
            held-out frame at each SNR, and under "bits" those frames' sizes.
        cycle_start: the step at which the learning rate last began to warm up.
        data: how many channels of the recipe's file are "trained" on and "held_out", and a
            "digest" that tells them from any others.
    """

    history: list[dict[str, Any]] = field(default_factory=list)
    trials: dict[str, list[list[int]]] = field(default_factory=dict)
    cycle_start: int = 0
    data: dict[str, Any] | None = None


@dataclass(frozen=True)
class SavedRun:
    """A checkpoint's contents. Only an unfinished run keeps its optimizer state.

    Attributes:
        network: the class of a user's own network, or None for the model of `recipe.model`.
    """

    weights: dict[str, Tensor]
    recipe: Recipe
    step: int
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    record: Record = field(default_factory=Record)
    network: str | None = None

    def save(self, path: StrPath) -> None:
        tensors = self.weights | {_OPTIMIZER + name: each for name, each in self.optimizer.items()}
        header = {
            "version": FORMAT_VERSION if self.network else self.recipe._format_version,
            "recipe": self.recipe._stored(),
            "step": self.step,
            "record": dataclasses.asdict(self.record),
            "network": self.network,
        }
        # The copies part any weights that a network shares, which the format cannot hold.
        on_host = {name: value.cpu().contiguous().clone() for name, value in tensors.items()}
        write_atomically(path, safetensors.torch.save(on_host, {_KEY: json.dumps(header)}))

    @classmethod
    def read(cls, source: StrPath) -> "SavedRun":
        """Read a shipped name or a checkpoint file."""
        path = find(source, ".safetensors")
        content = read_limited(path, "model", _MOST_BYTES)
        try:
            tensors = safetensors.torch.load(content)
            # The library gives metadata only for a path, and refuses paths that are not UTF-8.
            listing = content[8 : 8 + int.from_bytes(content[:8], "little")]
            header = json.loads(json.loads(listing)["__metadata__"][_KEY])
            check_version(f"model: {path}", header["version"], FORMAT_VERSION)
            network = header.get("network")
            recipe, step = Recipe.from_dict(header["recipe"]), int(header["step"])
            record = Record(**header.get("record", {}))
        except OtfsError:
            raise
        except (safetensors.SafetensorError, LookupError, TypeError, ValueError) as error:
            raise OtfsError(
                f"model: {path} is truncated or is not an otfs-deploy checkpoint "
                f"({type(error).__name__}: {error})"
            ) from error
        if not network and not all(value.isfinite().all() for value in tensors.values()):
            raise OtfsError(f"model: {path} holds NaN or infinity")
        optimizer = {
            name.removeprefix(_OPTIMIZER): tensors.pop(name)
            for name in list(tensors)
            if name.startswith(_OPTIMIZER)
        }
        return cls(tensors, recipe, step, optimizer, record, network)

    def load_into(self, module: nn.Module, source: StrPath) -> None:
        """`module` is left as it was unless all the weights fit it."""
        ours, theirs = (
            {name: value.shape for name, value in each.items()}
            for each in (module.state_dict(), self.weights)
        )
        if odd := sorted(name for name, _ in ours.items() ^ theirs.items()):
            raise OtfsError(
                f"model: the weights in {source} do not fit {type(module).__name__}; they differ "
                f"in {odd[0]}"
            )
        module.load_state_dict(self.weights)


@dataclass(frozen=True)
class Checkpoint:
    """A model of ours after `step` steps of `recipe`."""

    model: UnrolledDetector
    recipe: Recipe
    step: int

    def save(self, path: StrPath) -> None:
        SavedRun(dict(self.model.state_dict()), self.recipe, self.step).save(path)

    @classmethod
    def load(cls, source: StrPath) -> "Checkpoint":
        """Load a shipped name or a checkpoint file."""
        saved = SavedRun.read(source)
        if saved.network:
            raise OtfsError(
                f"model: {source} holds the weights of your own network, {saved.network}, and not "
                "its code; give that module to otfs_deploy.train or otfs_deploy.export in Python"
            )
        model = build_model(saved.recipe.model)
        saved.load_into(model, source)
        return cls(model.eval(), saved.recipe, saved.step)
