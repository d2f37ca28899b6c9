"""A reference's inputs and outputs in one `.npz` file, for a parity check on another machine."""

import json
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from otfs_runtime import Channel, OtfsError, TapChannel
from otfs_runtime.internal import Array, StrPath, atomic_path, check_version

from ._parity import Compared

FORMAT_VERSION = 1
_HEADER = "header.json"
_ARRAYS = ("y", "noise_var", "mask", "prior", "bits", "llr")
_PATHS = ("gains", "delays", "dopplers")
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error)


def saving(
    path: StrPath, reference: str, checksum: str, parts: Iterable[Compared]
) -> Generator[Compared, None, None]:
    """Pass `parts` on. The file appears once all have gone by. `checksum` is the model's."""
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as file:
        count, wrap = 0, None
        for count, part in enumerate(parts, 1):
            arrays = {name: getattr(part, name) for name in _ARRAYS}
            if isinstance(channel := part.channel, TapChannel):
                arrays, wrap = (
                    arrays | {"taps": channel.taps, "first_lag": channel.first_lag},
                    channel.wrap,
                )
            else:
                arrays |= {name: getattr(channel, name) for name in _PATHS}
            for name, values in arrays.items():
                if values is not None:
                    with file.open(f"{count}/{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, values, allow_pickle=False)
            yield part
        facts = {"reference": reference, "model": checksum, "parts": count, "wrap": wrap}
        file.writestr(_HEADER, json.dumps({"version": FORMAT_VERSION} | facts))


class ReferenceFile:
    """Iterate over it for its frames.

    Attributes:
        reference: the back end that gave the outputs.
        checksum: of the model that it ran.
    """

    def __init__(self, path: StrPath) -> None:
        self._path = path
        try:
            with zipfile.ZipFile(path) as file:
                header = json.loads(file.read(_HEADER))
            check_version("it", header["version"], FORMAT_VERSION)
            self.reference, self.checksum = str(header["reference"]), str(header["model"])
            self._count, self._wrap = int(header["parts"]), header["wrap"]
            if self._count < 1:
                raise ValueError("it holds no frames")
        except _DAMAGE as error:
            raise self._unusable(error) from error

    def __iter__(self) -> Iterator[Compared]:
        for index in range(1, self._count + 1):
            try:
                part = self._read(f"{index}/")
            except _DAMAGE as error:
                raise self._unusable(error) from error
            yield part

    def _read(self, folder: str) -> Compared:
        with np.load(self._path, allow_pickle=False) as file:
            arrays: dict[str, Array] = {
                name.removeprefix(folder): file[name]
                for name in file.files
                if name.startswith(folder)
            }
        channel = (
            TapChannel(arrays["taps"], self._wrap, first_lag=int(arrays["first_lag"]))
            if self._wrap
            else Channel(*(arrays[name] for name in _PATHS))
        )
        if arrays["llr"].shape != arrays["bits"].shape or len(arrays["llr"]) != len(arrays["y"]):
            raise ValueError("its arrays do not agree in shape")
        given = (arrays["y"], channel, float(arrays["noise_var"]))
        return Compared(
            *given, arrays.get("mask"), arrays.get("prior"), arrays["bits"], arrays["llr"]
        )

    def _unusable(self, error: Exception) -> OtfsError:
        return OtfsError(
            f"reference: {self._path} is not a whole file from `parity --save`: {error}"
        )
