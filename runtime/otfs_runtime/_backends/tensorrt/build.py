"""ONNX to a TensorRT plan with one batch profile."""

import re
from dataclasses import dataclass
from typing import Any

from ..._errors import OtfsError, check_count
from ..._model import MAX_BATCH, EngineFile, ModelFile, input_shapes
from .library import Library

DEFAULT_MAX_BATCH = 16


@dataclass(frozen=True)
class EngineSize:
    """What the builder says of an engine. A figure that it does not give is None.

    Attributes:
        layers: each is about one kernel launch.
        scratch_bytes: the GPU's working memory, for a batch of `max_batch`.
    """

    layers: int | None
    scratch_bytes: int | None
    max_batch: int

    def __str__(self) -> str:
        scratch = None if self.scratch_bytes is None else f"{self.scratch_bytes / 1e6:.1f} MB of"
        return (
            f"{self.layers or 'an unknown number of'} layers, and {scratch or 'unknown'} scratch "
            f"memory for batches of up to {self.max_batch}"
        )


def build(
    library: Library, model: ModelFile, max_batch: int, opt_batch: int
) -> tuple[EngineFile, EngineSize]:
    """Build for batches of 1 to `max_batch` frames, tuned for `opt_batch`."""
    check_count("max_batch", max_batch, 1, MAX_BATCH)
    check_count("opt_batch", opt_batch, 1, max_batch)
    trt = library.trt
    builder = library.create("Builder", "start its builder (classic TensorRT needs a GPU to build)")
    # Strong typing takes each layer's precision from the graph. TensorRT 11 knows no other way.
    typed = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    flags = 0 if typed is None else 1 << int(typed)
    network = library.check(builder.create_network(flags), "create a network")
    parser = trt.OnnxParser(network, library.logger)
    if not parser.parse(model.graph_bytes()):
        causes = "; ".join(_describe(parser.get_error(i)) for i in range(min(parser.num_errors, 3)))
        raise OtfsError(f"{library.name} {library.version} cannot parse {model.path}: {causes}")

    config = library.check(builder.create_builder_config(), "create a build configuration")
    config.clear_flag(trt.BuilderFlag.TF32)
    config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # the log then lists the layers
    if library.is_rtx:
        # A CUDA graph cannot capture an engine that allocates while it runs.
        config.set_flag(trt.BuilderFlag.REQUIRE_USER_ALLOCATION)
    profile = builder.create_optimization_profile()
    for name, shape in input_shapes(model.spec).items():
        profile.set_shape(name, *((batch, *shape) for batch in (1, opt_batch, max_batch)))
    library.check(config.add_optimization_profile(profile) >= 0, "add the batch profile")
    with library.listening() as messages:
        plan = library.check(builder.build_serialized_network(network, config), "build the engine")
    engine = EngineFile(
        spec=model.spec,
        max_batch=max_batch,
        library=library.name,
        library_version=library.version,
        source=model.path.name,
        source_checksum=model.checksum,
        plan=bytes(memoryview(plan)),
    )
    log = "\n".join(messages)
    scratch = re.findall(r"Total Activation Memory: (\d+)", log)
    layers = len(re.findall(r"LayerType: \w", log))
    return engine, EngineSize(layers or None, int(scratch[-1]) if scratch else None, max_batch)


def _describe(error: Any) -> str:
    """The description alone can be just "false", so name the node too."""
    return f"node {error.node_name()!r} ({error.node_operator()}): {error.desc()}"
