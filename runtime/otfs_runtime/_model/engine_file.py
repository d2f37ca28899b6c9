"""The engine file: a line of magic, a line of JSON, then its library's plan."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from .._errors import OtfsError, check_count, check_version
from .spec import ModelSpec

FORMAT_VERSION = 3  # that of fused engines. Others have the version of their spec.
FUSED = "fused"
MAGIC = b"otfs-deploy engine\n"
MAX_BATCH = 1024


@dataclass(frozen=True, eq=False)
class EngineFile:
    """A TensorRT plan or a fused kernel, with what is needed to tell whether it fits this machine.

    Attributes:
        library: the Python module that built it, `tensorrt` or `tensorrt_rtx`, or else `fused`
            with the version of Triton.
        source: the name of the ONNX file, and `source_checksum` its checksum.
    """

    spec: ModelSpec
    max_batch: int
    library: str
    library_version: str
    source: str
    source_checksum: str
    plan: bytes

    @property
    def backend(self) -> str:
        return FUSED if self.library == FUSED else "tensorrt"

    def to_bytes(self) -> bytes:
        version = FORMAT_VERSION if self.library == FUSED else self.spec._format_version
        header = vars(self) | {"spec": self.spec._stored(), "version": version}
        header["plan"] = hashlib.sha256(self.plan).hexdigest()
        return b"".join([MAGIC, json.dumps(header).encode(), b"\n", self.plan])

    @classmethod
    def parse(cls, path: Path, data: bytes) -> "EngineFile":
        try:
            line, _, plan = data.removeprefix(MAGIC).partition(b"\n")
            header = json.loads(line)
            check_version(f"model: {path}", header.pop("version"), FORMAT_VERSION)
            if header["plan"] != hashlib.sha256(plan).hexdigest():
                raise ValueError("its checksum is wrong")
            check_count("max_batch", header["max_batch"], 1, MAX_BATCH)
            return cls(**header | {"spec": ModelSpec.from_dict(header["spec"]), "plan": plan})
        except OtfsError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise OtfsError(f"model: {path} is a truncated or damaged engine: {error}") from error
