"""What the loop trains: a model of ours, or a user's own network."""

import dataclasses
from itertools import product
from typing import Protocol

import torch
from torch import Tensor, nn

from otfs_runtime import Link, OtfsError
from otfs_runtime.internal import SHIPPED_NAMES, scaled_inputs

from .._checkpoint import Checkpoint, SavedRun
from .._models import build_model
from .._models.vamp_gnn import VampGnn
from .._network import run_network
from .._recipe import Recipe
from . import losses
from .calibrate import calibrate
from .data import Batch, file_links


class Learner(Protocol):
    @property
    def module(self) -> nn.Module: ...

    frames: Recipe  # what its frames are drawn from
    network: str | None  # as in `SavedRun`

    def start_from(self, init: str) -> None: ...

    def loss(self, batch: Batch) -> Tensor: ...

    def llr(self, batch: Batch) -> Tensor: ...

    def finish(self) -> None:
        """What is left to do after the last step."""

    def without_gnn(self) -> "Learner | None": ...


class FamilyLearner:
    """A model of `recipe.model`'s family. It takes any grid, and shows each of its iterations."""

    network: str | None = None

    def __init__(self, recipe: Recipe, device: torch.device, rounds: int | None = None) -> None:
        spec = recipe.model if rounds is None else dataclasses.replace(recipe.model, rounds=rounds)
        self.module = build_model(spec, recipe.seed).to(device)
        self.frames, self._device = recipe, device

    def start_from(self, init: str) -> None:
        self.module.adopt(Checkpoint.load(init).model)

    def loss(self, batch: Batch) -> Tensor:
        objective = {"cross-entropy": losses.cross_entropy, "l2": losses.l2}[self.frames.loss]
        frame = self.module.frame(*batch.inputs(self._device))
        return objective(self.module, frame, batch.sent(self._device))

    def llr(self, batch: Batch) -> Tensor:
        return self.module.detect(*batch.inputs(self._device))[0]

    def finish(self) -> None:
        if isinstance(self.module, VampGnn):
            calibrate(self.module, self.frames)

    def without_gnn(self) -> Learner | None:
        """Plain AMP or VAMP, in which nothing is trained."""
        return FamilyLearner(self.frames, self._device, rounds=0)


class NetworkLearner:
    """A user's module. It gets just the tensors that `Detector` would give its graph."""

    def __init__(self, module: nn.Module, recipe: Recipe, device: torch.device) -> None:
        if not isinstance(module, nn.Module):
            raise OtfsError(
                f"model: must be a torch.nn.Module, got {type(module).__name__}; to start from a "
                "checkpoint, set the recipe's init"
            )
        self.network: str | None = type(module).__name__
        if not any(each.requires_grad for each in module.parameters()):
            raise OtfsError(f"model: {self.network} has no parameters to train")
        self.frames = _on_the_graphs_sizes(recipe)
        self.module, self._device = module.to(device), device

    def start_from(self, init: str) -> None:
        if init not in SHIPPED_NAMES:  # as in the shipped recipes, which serve any network
            SavedRun.read(init).load_into(self.module, init)

    def loss(self, batch: Batch) -> Tensor:
        loss = losses.of_outputs(self.frames.loss, *self._outputs(batch), batch)
        if not loss.requires_grad:
            raise OtfsError(
                f"model: no gradient of the {self.frames.loss} loss reaches the parameters of "
                f"{self.network}"
            )
        return loss

    def llr(self, batch: Batch) -> Tensor:
        return self._outputs(batch)[0]

    def finish(self) -> None:
        pass

    def without_gnn(self) -> None:
        return None

    def _outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        spec = self.frames.model
        given = (batch.y, batch.channel, batch.noise_var, batch.mask, slice(None), batch.prior)
        inputs = scaled_inputs(*given).tensors(spec)
        tensors = {name: torch.tensor(each, device=self._device) for name, each in inputs.items()}
        return run_network(self.module, tensors, spec)


def _on_the_graphs_sizes(recipe: Recipe) -> Recipe:
    """`recipe`, with frames that the graph of its model takes."""
    spec = recipe.model
    is_usual = recipe.guards == Recipe.guards
    sized = dataclasses.replace(
        recipe,
        grid=(spec.delay_bins, spec.doppler_bins),
        other_grids=(),
        antennas=(spec.antennas,),
        paths=tuple(k if spec.max_taps else min(k, spec.max_paths) for k in recipe.paths),
        guards=(f"{spec.wrap}-cp",) if is_usual else recipe.guards,
    )
    if sized.prior_share and not spec.prior:
        raise OtfsError("prior_share: needs prior = true in the recipe's model")
    links: list[Link] = [*file_links(sized)] if sized.data else []
    for profile, guard in () if sized.data else product(sized.profiles, sized.guards):
        links.append(dataclasses.replace(sized.link(sized.grid, profile, 1), guard=guard))
    for link in links:
        needs: dict[str, object] = {"antennas": link.antennas} if sized.data else {}
        needs["wrap"] = link._guard.wrap
        if link._has_taps or spec.max_taps:
            needs["max_taps"] = max(link._tap_count, spec.max_taps or 0)
        else:
            needs["max_paths"] = max(link.paths, spec.max_paths)
        for name, value in needs.items():
            if getattr(spec, name) != value:
                raise OtfsError(
                    f"{name}: the channels of {link.profile} behind {link.guard} need {value} in "
                    f"the recipe's model, which has {getattr(spec, name)}"
                )
    return sized
