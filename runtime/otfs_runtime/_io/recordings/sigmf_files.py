"""Find the samples of a SigMF recording or archive, and write a recording's metadata.

Archives are opened here, since the sigmf package mixes up an archive's several recordings.
"""

import functools
import hashlib
import json
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..._errors import OtfsError, unknown
from .sample_types import Opener, SampleStream, SampleType
from .stored_format import FORMAT_KEY

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVE_ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


class SigmfContents(NamedTuple):
    fields: dict[str, Any]  # the global ones
    samples: SampleStream
    files: tuple[Path, ...]


def read_sigmf(path: Path, name: str | None) -> SigmfContents:
    """Check a recording and its hash. `name` chooses one of an archive's recordings."""
    try:
        if path.name.lower().endswith(ARCHIVE_ENDINGS):
            return _from_archive(path, name)
        return _from_pair(path)
    except OtfsError:
        raise
    except Exception as error:  # the JSON, tar and zip readers raise many types
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        if isinstance(error, UnicodeDecodeError | json.JSONDecodeError):
            cause = f"its metadata must be JSON in UTF-8 ({error})"
        elif isinstance(error, tarfile.ReadError):
            cause = "it is not a whole tar archive"
        raise OtfsError(f"cannot read {path} as SigMF: {cause}") from error


def _from_pair(path: Path) -> SigmfContents:
    stem = re.sub(r"(?i)\.sigmf(-meta|-data)?$", "", path.name)
    meta = _sibling(path, stem + META)
    if not meta.is_file():
        raise ValueError(f"{meta.name} is missing")
    # Read as bytes, because editors add byte-order marks.
    metadata = json.loads(meta.read_bytes())
    # A named dataset is read whatever core:metadata_only says, which the specification allows.
    data = _sibling(path, metadata["global"].get("core:dataset") or stem + DATA)
    if not data.is_file():
        what = data.name if metadata["global"].get("core:dataset") else DATA
        raise ValueError(f"its {what} file is missing")
    samples = _samples(str(path), metadata, lambda: data.open("rb"), data.stat().st_size)
    return SigmfContents(metadata["global"], samples, (meta, data))


def _sibling(path: Path, name: str) -> Path:
    """The file of that name beside `path`, whose ending may be in capitals."""
    usual = path.parent / name
    endings = (usual.suffix, usual.suffix.upper(), path.suffix)
    found = [usual.with_suffix(each) for each in endings if each.lower() == usual.suffix.lower()]
    return next(filter(Path.is_file, found), usual)


def _from_archive(path: Path, name: str | None) -> SigmfContents:
    sizes = _member_sizes(path)
    stem = _choose(path, list(sizes), name)
    with _open_member(path, stem + META) as file:
        metadata = json.loads(file.read())
    data = stem + DATA
    if data not in sizes and (other := metadata["global"].get("core:dataset")):
        data = posixpath.join(posixpath.dirname(stem), other)
    if data not in sizes:
        raise ValueError(f"{data} is missing")
    opener = functools.partial(_open_member, path, data)
    samples = _samples(str(path), metadata, opener, sizes[data])
    return SigmfContents(metadata["global"], samples, (path,))


def _choose(path: Path, members: list[str], name: str | None) -> str:
    """A recording's path in the archive, with no ending."""
    stems = [
        member.removesuffix(META)
        for member in members
        # macOS adds a file of attributes beside each one.
        if member.endswith(META) and not posixpath.basename(member).startswith("._")
    ]
    if not stems:
        raise ValueError(f"it holds no {META} file")
    short = [posixpath.basename(stem) for stem in stems]
    named = dict(zip(short if len(set(short)) == len(short) else stems, stems, strict=True))
    if name is None and len(named) > 1:
        raise OtfsError(
            f"{path}: holds {len(named)} recordings ({', '.join(named)}); choose one, as in "
            f"{path}:{next(iter(named))}"
        )
    if name is not None and name not in named:
        raise unknown(f"{path}: recording", name, named)
    return stems[0] if name is None else named[name]


def _member_sizes(path: Path) -> dict[str, int]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            return {member.filename: member.file_size for member in zipped.infolist()}
    with tarfile.open(path) as archive:
        return {member.name: member.size for member in archive if member.isfile()}


@contextmanager
def _open_member(path: Path, member: str) -> Iterator[IO[bytes]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped, zipped.open(member) as file:
            yield file
    else:
        with tarfile.open(path) as archive:
            extracted = archive.extractfile(member)
            assert extracted is not None
            yield extracted


def _samples(label: str, metadata: dict[str, Any], opener: Opener, size: int) -> SampleStream:
    fields = metadata["global"]
    kind = _sample_type(fields["core:datatype"], fields.get("core:num_channels", 1))
    headers = [
        (int(each.get("core:sample_start", 0)), int(each.get("core:header_bytes", 0)))
        for each in metadata.get("captures", [])
    ]
    first = int(fields.get("core:offset", 0)) if headers and headers[0][0] else 0
    offset = headers[0][1] if headers else 0
    gaps = tuple(((start - first) * kind.size, count) for start, count in headers[1:] if count)
    trailer, places = int(fields.get("core:trailing_bytes", 0)), [place for place, _ in gaps]
    length = size - sum(count for _, count in headers) - trailer
    if min(trailer, *(count for _, count in headers), 0) < 0 or length < max(places, default=0):
        raise ValueError("its header and trailing bytes do not fit in its data")
    if [0, *places] != sorted([0, *places]):
        raise ValueError("its captures are not in order")
    if (stated := fields.get("core:sha512")) is not None:
        with opener() as file:
            if _sha512(file) != str(stated).lower():
                raise ValueError("its data does not match the hash in core:sha512")
    return SampleStream(label, opener, kind, offset, length, gaps)


def _sample_type(datatype: str, channels: object) -> SampleType:
    """Two real channels lie in the file just as I and Q do."""
    match = re.fullmatch(r"[cr](f32|f64|[iu]8|[iu]16|[iu]32)(_le|_be)?", datatype)
    if not match or channels != (1 if datatype[0] == "c" else 2):
        raise ValueError(
            "it must hold one channel of complex samples, or two real ones for I and Q, not "
            f"{channels!r} of {datatype!r}"
        )
    kind, bits = match[1][0], int(match[1][1:])
    zero = (2**bits - 1) / 2 if kind == "u" else 0
    return SampleType(kind, bits // 8, ">" if match[2] == "_be" else "<", zero)


def sigmf_datatype(kind: SampleType) -> str:
    if kind.width == 3:
        raise OtfsError("raw: SigMF has no 24-bit type; give ci32")
    return kind.name + "_le" * (kind.width > 1)


def sigmf_metadata(data: Path, datatype: str, sample_rate: float, table: dict[str, Any]) -> str:
    """The text of the metadata file for `data`. `table` is from `describe_format`."""
    from sigmf import SigMFFile

    stated_elsewhere = "sample_rate" if table["version"] == 1 else "recording_rate"
    version = f"{table['version']}.0.0"
    extension = {"name": FORMAT_KEY.partition(":")[0], "version": version, "optional": True}
    recording = SigMFFile(
        global_info={
            "core:datatype": datatype,
            "core:sample_rate": float(sample_rate),
            "core:extensions": [extension],
            FORMAT_KEY: {key: value for key, value in table.items() if key != stated_elsewhere},
        }
    )
    with data.open("rb") as file:
        recording.set_global_field("core:sha512", _sha512(file))
    recording.add_capture(0)
    recording.validate()
    return f"{recording.dumps()}\n"


def _sha512(file: IO[bytes]) -> str:
    digest = hashlib.sha512()
    while block := file.read(1 << 20):
        digest.update(block)
    return digest.hexdigest()
