"""Models: their spec, the graph's contract, and their files."""

from .backend import Abilities, Backend, abilities_of, abilities_of_graph, abilities_of_weights
from .engine_file import FUSED, MAX_BATCH, EngineFile
from .graph import (
    OUTPUTS,
    DenseTaps,
    Inputs,
    Paths,
    as_pairs,
    batch_for,
    frame_shapes,
    input_shapes,
    tensor_dtype,
)
from .loading import open_graph, open_model
from .locating import MAX_MODEL_BYTES, SHIPPED_NAMES, locate
from .model_file import SHIPPED, TARGETS, ModelFile, model_metadata
from .onnx_graph import graph_name
from .spec import FAMILIES, FRAME_FIELDS, IDI_MODES, PRECISIONS, VAMP_MODULATIONS, ModelSpec

__all__ = [
    "FAMILIES",
    "FRAME_FIELDS",
    "FUSED",
    "IDI_MODES",
    "MAX_BATCH",
    "MAX_MODEL_BYTES",
    "OUTPUTS",
    "PRECISIONS",
    "SHIPPED",
    "SHIPPED_NAMES",
    "TARGETS",
    "VAMP_MODULATIONS",
    "Abilities",
    "Backend",
    "DenseTaps",
    "EngineFile",
    "Inputs",
    "ModelFile",
    "ModelSpec",
    "Paths",
    "abilities_of",
    "abilities_of_graph",
    "abilities_of_weights",
    "as_pairs",
    "batch_for",
    "frame_shapes",
    "graph_name",
    "input_shapes",
    "locate",
    "model_metadata",
    "open_graph",
    "open_model",
    "tensor_dtype",
]
