"""The detectors in torch."""

import torch

from otfs_runtime import ModelSpec, OtfsError

from .amp_gnn import AmpGnn
from .base import UnrolledDetector
from .vamp_gnn import VampGnn

__all__ = ["UnrolledDetector", "build_model"]


def build_model(spec: ModelSpec, seed: int = 0) -> UnrolledDetector:
    """A model of `spec.family` with fresh weights. torch's global generator is left as it was."""
    if spec._is_custom:
        raise OtfsError("model: the family 'custom' has no layers of its own; give your module")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return {"amp-gnn": AmpGnn, "vamp-gnn": VampGnn}[spec.family](spec)
