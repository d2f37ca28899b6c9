"""What `otfs-deploy info` says about a file."""

from pathlib import Path
from typing import Any

from otfs_runtime.internal import (
    FRAME_FIELDS,
    FUSED,
    OUTPUTS,
    EngineFile,
    Plan,
    frame_shapes,
    open_model,
    tensor_dtype,
)

from ._extras import need_torch

_OF_ANY_NETWORK = ("family", "precision", *FRAME_FIELDS)


def describe(source: str) -> dict[str, Any]:
    """Facts about a shipped name, a checkpoint, an exported model or an engine."""
    if Path(source).suffix == ".safetensors":
        need_torch("reading a checkpoint")
        from ._checkpoint import Checkpoint

        checkpoint = Checkpoint.load(source)
        training = _training(checkpoint.recipe._stored(), checkpoint.step)
        return {"kind": "checkpoint"} | checkpoint.model.spec._stored() | training
    model = open_model(source)
    facts = model.spec._stored()
    if model.spec._is_custom:
        facts = {key: facts[key] for key in facts if key in _OF_ANY_NETWORK}
    for name, shape in frame_shapes(model.spec).items():
        side = "input" if name not in OUTPUTS else "output"
        facts[f"{side} {name}"] = f"{tensor_dtype(name)} [{', '.join(['B', *map(str, shape)])}]"
    if isinstance(model, EngineFile):
        built = {
            "built with": f"{model.library} {model.library_version}",
            "built from": model.source,
        }
        kind = "TensorRT engine"
        if model.library == FUSED:
            kind, built["built with"] = "fused engine", f"Triton {model.library_version}"
            built["capabilities"] = ", ".join(Plan.parse(model.plan).codes)
        return {"kind": kind} | facts | built | {"batch": f"1 to {model.max_batch}"}
    facts = {"kind": "ONNX model", "file": model.path, "origin": model.origin} | facts
    facts |= {"graph nodes": model.operators().total(), "sha256": model.checksum}
    if model.spec._is_custom:
        return facts | model.training
    weights = sum(each.size for name, each in model.weights.items() if name != "factors")
    training = _training(model.training.get("recipe", {}), model.training.get("step"))
    return facts | {"shaped for": model.target, "weights": weights} | training


def _training(recipe: dict[str, Any], step: int | None) -> dict[str, str]:
    settings = ", ".join(
        f"{key}={value}" for key, value in recipe.items() if key not in ("model", "steps")
    )
    return {"trained": f"{step} of {recipe.get('steps')} steps", "recipe": settings}
