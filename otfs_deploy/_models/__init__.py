"""The detectors in torch."""

from otfs_runtime import ModelSpec

from .amp_gnn import AmpGnn
from .base import UnrolledDetector
from .vamp_gnn import VampGnn

__all__ = ["UnrolledDetector", "build_model"]


def build_model(spec: ModelSpec) -> UnrolledDetector:
    """A model of `spec.family` with fresh weights."""
    return {"amp-gnn": AmpGnn, "vamp-gnn": VampGnn}[spec.family](spec)
