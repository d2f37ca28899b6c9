"""Detect a file of frames under its best reading, and say what is wrong with the result."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._detector import Detection
from ..._files import StrPath
from ..._model import open_model
from ..._signal import Qam
from ..containers.variables import Variables, write_variables
from .choosing import choose
from .conventions import Conventions, mirrored, relabel
from .detection import Detected, backend_for, detect_frames
from .diagnosis import find_problem
from .flags import adopted, spell
from .frames import read_frames
from .loader import DetectorStore
from .pilots import Impulse
from .plain import settle
from .search import Choice
from .sources import ESTIMATED
from .truth import explain, is_too_many, match_bits
from .workspace import Workspace

FORMAT_VERSION = 1  # of the result file

_SAMPLES_AT_ONCE = 1 << 18


class Picture(NamedTuple):
    """The first frame at the first antenna, for a plot.

    Attributes:
        received: [N, M].
        response: [N, M], what one symbol at the origin would be received as.
        equalised: each data symbol as it arrives once the others are cancelled.
    """

    received: Array
    response: Array
    equalised: Array


@dataclass(frozen=True, eq=False)
class FileDetection:
    """The detection of a file's frames, with its bits in the labels and LLR sign asked for.

    For a stored matrix, several streams, OTSM and AFDM, it has the shape of the file's own symbols.

    Attributes:
        residual_db: for each frame; see `otfs_runtime.residual_db`.
        notes: what was inferred about the file.
        problem: why the result cannot be trusted, and the likely cause, or None.
        bit_errors, symbol_errors: among the data cells. None unless the file holds the truth.
        mask: true for the cells that hold data, or None if all do. The detection is zero elsewhere.
    """

    detection: Detection
    residual_db: Array
    modulation: str
    backend: str
    notes: list[str]
    problem: str | None
    bit_errors: int | None
    symbol_errors: int | None
    mask: Array | None = None
    _picture: Picture | None = field(default=None, repr=False)

    def save(self, path: StrPath) -> None:
        """Write `bits`, `llr`, `symbols`, `residual_db` and any `mask` to `.npz` or `.mat`."""
        arrays = vars(self.detection) | {"residual_db": self.residual_db}
        arrays |= {} if self.mask is None else {"mask": self.mask}
        write_variables(path, arrays | {"format_version": FORMAT_VERSION})


def detect_file(
    path: StrPath,
    conventions: Conventions | None = None,
    *,
    model: StrPath | None = None,
    backend: str = "auto",
    threads: int = 1,
    passes: int = 0,
    effort: str | None = None,
) -> FileDetection:
    """Detect the frames of an `.npz`, MATLAB, Octave or HDF5 file.

    The file must also hold their channel, or else pilots from which it can be estimated.

    Args:
        model: by default the shipped `vamp-gnn` model for the file's modulation.
        passes: of `otfs_runtime.refine`.
        effort: of `Detector.load`.

    Raises:
        OtfsError: also if the file leaves a choice open. The message names the flags for it.
    """
    conventions = conventions or Conventions()
    spec = None if model is None else open_model(model).spec
    space = Workspace(Variables(path, conventions.names), conventions, spec)
    scout = DetectorStore(None, None, "auto", threads, "fixed")
    choice = choose(space, scout)
    if choice.rivals and choice.best.fits:
        choice = settle(choice)
    reading = choice.best.reading
    load = DetectorStore(model, spec, backend, threads, effort)
    step = max(_SAMPLES_AT_ONCE // math.prod(reading.place.grid) // (8 if reading.pulse else 1), 1)
    parts, snrs = [], []
    for start in range(0, reading.place.size("B"), step):
        part = slice(start, start + step)
        frames = read_frames(scout, choice.readings, reading, part, choice.best.scale)
        found = detect_frames(load, frames, 0 if reading.source == ESTIMATED else passes)
        snrs.append(
            frames.energy / frames.samples_per_symbol / (frames.noise_var + frames.excess + 1e-300)
        )
        if not start:
            picture, used = _picture(found), backend_for(load, frames)
        sent = () if frames.sent is None else (frames.sent,)
        parts.append((*vars(found.detection).values(), found.residual_db, frames.mask, *sent))
    _, llr, symbols, residual, mask, *stored = map(np.concatenate, zip(*parts, strict=True))
    llr, symbols, mask, *stored = (
        mirrored(k, reading.isfft) for k in (llr, symbols, mask, *stored)
    )

    notes = [f"read as {spell(flags)}"] if (flags := adopted(choice)) else []
    if reading.source == ESTIMATED:
        notes.append(_estimation_note(choice, np.concatenate(snrs)))
    if reading.source.form == "matrix" and reading.source.variant.is_turned:
        notes.append(f"{reading.source.names[0]} is transposed, with a row for each symbol")
    truth, labels = _truth(choice, llr, mask, stored[0] if stored else None, notes)
    problem = find_problem(choice, scout, residual)
    labelled = relabel(llr, labels) * mask[..., None]
    wrong = None if truth is None else ((labelled < 0) != truth)[mask]
    if truth is not None and wrong is not None and is_too_many(int(wrong.sum()), llr[mask]):
        grids = stored[0] if stored else _modulate(truth, labels, reading.modulation)
        cause = explain(symbols, llr, grids * mask, reading.modulation)
        found_ = f"{wrong.mean():.0%} of the bits differ from the stored truth: {cause}"
        problem = f"{problem}. Also, {found_}" if problem else found_
    arrays = (
        (labelled < 0).view(np.uint8),
        -labelled if conventions.llr_sign == "sionna" else labelled,
        symbols,
    )
    return FileDetection(
        Detection(*(_shaped(each, choice) for each in arrays)),
        residual,
        reading.modulation,
        used,
        notes,
        problem,
        bit_errors=None if wrong is None else int(wrong.sum()),
        symbol_errors=None if wrong is None else int(wrong.any(-1).sum()),
        mask=None if mask.all() else _shaped(mask, choice),
        _picture=picture,
    )


def _shaped(values: Array, choice: Choice) -> Array:
    """Results [B, S·N, M, ...] in the shape that the user gets."""
    reading, arrays = choice.best.reading, choice.readings.workspace.arrays
    place, source = reading.place, reading.source
    is_otfs = reading.waveform == "otfs" and source.streams == 1 and source.roles != ("matrix",)
    is_like_y = "T" not in place.layout and math.prod(values.shape[:3]) == math.prod(place.shape)
    if not is_otfs and (own := reading.sent or (place if is_like_y else None)):
        return own.restore(values, arrays[own.name].shape)
    if source.streams > 1 and "A" in place.layout and "T" not in place.layout:
        sizes = [source.streams if axis == "A" else place.size(axis) for axis in place.layout]
        return place._replace(shape=tuple(sizes)).restore(values, tuple(sizes))
    if source.streams > 1:
        values = values.reshape(len(values), source.streams, -1, *values.shape[2:])
    elif values.shape[1] == 1:
        values = values[:, 0]
    is_batch = "B" in place.layout or (arrays[place.name].ndim == 3 and len(place.layout) == 2)
    return values if is_batch else values[0]


def _estimation_note(choice: Choice, snrs: Array) -> str:
    reading = choice.best.reading
    used = reading.pilots or reading.sent
    assert used is not None
    if isinstance(used, Impulse):
        pilots = f"pilot at Doppler bin {used.doppler} and delay bin {used.delay}, counted from 0"
    else:
        pilots = f"pilots in the variable {used.name}"
    snr_db = 10 * np.log10(np.median(snrs) + 1e-30)
    return f"the channel is estimated from the {pilots}; the SNR with it is {snr_db:.1f} dB"


def _truth(
    choice: Choice, llr: Array, mask: Array, sent: Array | None, notes: list[str]
) -> tuple[Array | None, str]:
    """The sent bits, from the sent grid if there is one, and the labels that the file uses."""
    space, reading = choice.readings.workspace, choice.best.reading
    signs = None if sent is None else 0.5 - Qam(reading.modulation).demodulate(sent)
    stored = match_bits(space, reading.place, llr if signs is None else signs, mask)
    if stored and signs is not None and stored.errors:
        notes.append(
            f"{stored.name} does not give the sent grid under any known labels or order, so "
            "errors are counted against the grid, and the bits written are not in its terms"
        )
        stored = None
    elif not stored and space.variables.candidates("bits") and signs is None:
        name = space.variables.candidates("bits")[0]
        notes.append(f"{name} is not these frames' {reading.modulation} bits, and is not used")
    if signs is None and space.variables.candidates("x"):
        name = space.variables.candidates("x")[0]
        notes.append(f"{name} is not a grid of BPSK or QAM with the shape of y, and is not used")
    labels = stored.labels if stored else space.given.labels or "3gpp"
    if labels == "matlab" and not space.given.labels:
        notes.append("the stored bits have qammod's labels, and so do ours (--labels matlab)")
    if stored and stored.order:
        notes.append(f"the order of {stored.name} is: {stored.order}")
    if signs is not None:
        return relabel(signs, labels) < 0, labels
    return stored.bits if stored else None, labels


def _modulate(bits: Array, labels: str, modulation: str) -> Array:
    """The symbols that carry `bits` under `labels`."""
    width = bits.shape[-1]
    source = relabel(np.arange(1, width + 1), labels)
    return Qam(modulation).modulate((bits ^ (source < 0))[..., np.argsort(abs(source))])


def _picture(found: Detected) -> Picture:
    frames, impulse = found.frames, np.zeros(found.frames.mask.shape)
    impulse[:, 0, 0] = 1
    equalised = found.detection.symbols + frames.matched(found.error)
    return Picture(frames.y[0, 0], frames.through(impulse)[0, 0], equalised[0][frames.mask[0]])
