"""Open a model by shipped name or path, whichever kind of file it is."""

from pathlib import Path

from .._errors import OtfsError
from .._files import StrPath, read_limited
from .engine_file import MAGIC, EngineFile
from .locating import MAX_MODEL_BYTES, locate
from .model_file import SHIPPED, ModelFile


def open_model(source: StrPath) -> ModelFile | EngineFile:
    path = locate(source, SHIPPED, ".onnx")
    data = read_limited(path, "model", MAX_MODEL_BYTES)
    if data.startswith(MAGIC):
        engine = EngineFile.parse(path, data)
        _check_fresh(path, engine)
        return engine
    if path.suffix == ".safetensors":
        raise OtfsError(f"model: {path} is a checkpoint; run `otfs-deploy export` on it first")
    if path.suffix in (".engine", ".plan", ".trt"):
        raise OtfsError(
            f"model: {path} is truncated, or is a foreign or bare TensorRT plan; "
            "make the engine with `otfs-deploy build`"
        )
    return ModelFile.parse(path, data)


def open_graph(source: StrPath) -> ModelFile:
    model = open_model(source)
    if isinstance(model, EngineFile):
        raise OtfsError(
            f"model: {source} is an engine, and the ONNX file {model.source} is needed here"
        )
    return model


def _check_fresh(path: Path, engine: EngineFile) -> None:
    """Refuse an engine whose ONNX file, lying beside it under the same stem, has since changed."""
    source = path.with_suffix(".onnx")
    if source.name == engine.source and source != path and source.is_file():
        current = ModelFile.parse(source, read_limited(source, "model", MAX_MODEL_BYTES))
        if current.checksum != engine.source_checksum:
            raise OtfsError(
                f"model: {path} is stale: {source.name} has changed since it was built; "
                f"run `otfs-deploy build {source} --library {engine.library}` again"
            )
