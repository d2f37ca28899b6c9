"""Finding a model by its shipped name or its path."""

import os
from pathlib import Path

from .._errors import OtfsError, unknown
from .._files import StrPath
from .._signal import MODULATIONS
from .spec import FAMILIES, VAMP_MODULATIONS, ModelSpec

MAX_MODEL_BYTES = 256 << 20
_REFUSED = {f"amp-gnn-{name}": name for name in VAMP_MODULATIONS}
SHIPPED_NAMES = tuple(
    model
    for family in FAMILIES
    for name in MODULATIONS
    if (model := f"{family}-{name}") not in _REFUSED
)


def locate(source: StrPath, shipped: Path, suffix: str) -> Path:
    """The file for a shipped name, looked up in the folder `shipped`, or for a path."""
    if not isinstance(source, str | os.PathLike):
        raise OtfsError(f"model: must be a shipped name or a path, got {type(source).__name__}")
    if source in _REFUSED:
        ModelSpec(family="amp-gnn", modulation=_REFUSED[str(source)])  # raises, with the reason
    if source in SHIPPED_NAMES:
        return shipped / f"{source}{suffix}"
    path = Path(source)
    if os.path.isfile(path):
        return path
    if os.path.exists(path):
        raise OtfsError(f"model: {path} is not a regular file")
    if path.suffix or len(path.parts) > 1:
        raise OtfsError(f"model: {path} does not exist")
    raise unknown("model (a shipped name or a file)", str(source), SHIPPED_NAMES)
