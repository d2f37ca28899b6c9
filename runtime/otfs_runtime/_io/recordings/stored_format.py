"""A frame format as the table of JSON keys that is stored beside a recording."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import OtfsError, check_keys, check_version
from ..._radio import FrameFormat

FORMAT_KEY, NEWEST_VERSION = "otfs:frame_format", 4
_VERSION_1 = (
    "modulation",
    "delay_bins",
    "doppler_bins",
    "max_delay",
    "cyclic_prefix",
    "pilot_db",
    "sample_rate",
)


def describe_format(frame_format: FrameFormat, recording_rate: float) -> dict[str, Any]:
    """The table, in the lowest version that holds it. Version 1 knows only one sample rate."""
    table = dataclasses.asdict(frame_format)
    is_coded = frame_format.code_rate is not None
    if not is_coded:
        del table["code_rate"]
    version = 4 if frame_format.modulation == "256qam" else 2 + is_coded
    if version == 2 and frame_format._is_plain and recording_rate == frame_format.sample_rate:
        table = {key: table[key] for key in _VERSION_1} | {"version": 1}
    else:
        table |= {"recording_rate": recording_rate, "version": version}
        if frame_format.custom_preamble is not None:
            table["custom_preamble"] = [[each.real, each.imag] for each in frame_format.preamble]
    return dict(json.loads(json.dumps(table, default=lambda number: number.item())))


def read_format(path: Path, stored: Any, rate: Any = None) -> tuple[FrameFormat, float]:
    """The format in a table, and the recording's rate. `rate` is what the container states."""
    if not isinstance(stored, dict):
        raise OtfsError(f"{path}: its frame format must be a table of keys, got {stored!r}")
    values = {key: _whole(value) for key, value in stored.items()}
    version = values.pop("version", 1)
    check_version(f"the frame format in {path}", version, NEWEST_VERSION)
    own_rate = values.pop("recording_rate", None)
    check_keys(f"{path}: frame format key", values, FrameFormat)
    if rate is not None and (version == 1 or "sample_rate" not in values):
        values["sample_rate"] = rate
    if values.get("custom_preamble") is not None:
        values["custom_preamble"] = _from_pairs(path, values["custom_preamble"])
    frame_format = FrameFormat(**values)
    return frame_format, next(
        each for each in (rate, own_rate, frame_format.sample_rate) if each is not None
    )


def _whole(value: Any) -> Any:
    """Some JSON writers give every number a decimal point."""
    if isinstance(value, list):
        return [_whole(each) if isinstance(each, float) else each for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _from_pairs(path: Path, pairs: Any) -> Any:
    try:
        return np.array([complex(real, imaginary) for real, imaginary in pairs])
    except (TypeError, ValueError) as error:
        raise OtfsError(f"{path}: custom_preamble must be a list of [I, Q] pairs") from error
