"""Detect a file of frames, check the fit, and say what is wrong if it is poor."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._channel import Channel
from .._detector import Detection, Detector
from .._errors import OtfsError
from .._files import StrPath
from .._loading import open_model
from .._qam import MODULATIONS, Qam
from .._refine import DEFAULT_PASSES, POOR_FIT_DB, refine, residual_db
from .._spec import ModelSpec
from .conventions import Conventions, relabel
from .frames import StoredFrames, from_received_phase, interpret
from .results import FORMAT_VERSION
from .variables import Variables, write_variables

_TRIAL_FRAMES = 8
_DECISIVE_NATS = 15.0


@dataclass(frozen=True, eq=False)
class FileDetection:
    """The detection of a file's frames, with its bits in the labels and LLR sign asked for.

    Attributes:
        residual_db: for each frame; see `otfs_runtime.residual_db`.
        notes: what was inferred about the file.
        problem: why the result cannot be trusted, and the likely cause, or None.
        bit_errors, symbol_errors: None unless the file holds the truth.
    """

    detection: Detection
    residual_db: Array
    modulation: str
    backend: str
    notes: list[str]
    problem: str | None
    bit_errors: int | None
    symbol_errors: int | None

    def save(self, path: StrPath) -> None:
        """Write `bits`, `llr`, `symbols` and `residual_db` to an `.npz` or `.mat` file."""
        arrays = vars(self.detection) | {"residual_db": self.residual_db}
        write_variables(path, arrays | {"format_version": FORMAT_VERSION})


def detect_file(
    path: StrPath,
    conventions: Conventions | None = None,
    *,
    model: StrPath | None = None,
    backend: str = "auto",
    threads: int = 1,
    passes: int = 0,
) -> FileDetection:
    """Detect the frames of an `.npz` or `.mat` file that also holds their channel.

    Args:
        model: by default the shipped `vamp-gnn` model for the file's modulation.
        passes: of `otfs_runtime.refine`.
    """
    conventions = conventions or Conventions()
    reader = _Reader(Variables(path, conventions.names), model, backend, threads)
    frames = reader.read(conventions)
    notes = list(frames.notes)
    if conventions.doppler_phase is None and reader.phase_is_at_reception(frames):
        notes.append("the Doppler phase fits better at n than at n − l (--doppler-phase received)")
        conventions = dataclasses.replace(conventions, doppler_phase="received")
        frames = reader.read(conventions)
    detection, residual = reader.detect(frames, slice(None), passes)
    problem = _problem(reader, conventions, frames, residual)
    labels = conventions.labels or _labels(detection.llr, frames.bits, notes)
    llr = relabel(detection.llr, labels)
    bits = (llr < 0).view(np.uint8)

    truth = frames.bits
    if frames.symbols is not None:
        truth = relabel(0.5 - Qam(frames.modulation).demodulate(frames.symbols), labels) < 0
    wrong = None if truth is None else bits != truth
    if wrong is not None and wrong.mean() > 0.3 and abs(llr).mean() > 4 and not problem:
        problem = "the frames fit, but not the truth stored with them; check its order and --labels"
    arrays = (bits, -llr if conventions.llr_sign == "sionna" else llr, detection.symbols)
    return FileDetection(
        Detection(
            *(each if "B" in frames.layout or reader.has_batch_axis else each[0] for each in arrays)
        ),
        residual,
        frames.modulation,
        reader.detector(frames).backend,
        notes,
        problem,
        bit_errors=None if wrong is None else int(wrong.sum()),
        symbol_errors=None if wrong is None else int(wrong.any(-1).sum()),
    )


class _Reader:
    """Reads and detects one file under one set of conventions after another."""

    def __init__(
        self, variables: Variables, model: StrPath | None, backend: str, threads: int
    ) -> None:
        self._variables, self._model = variables, model
        self._default = ModelSpec() if model is None else open_model(model).spec
        self._load = functools.cache(
            functools.partial(Detector.load, backend=backend, threads=threads)
        )
        y = variables.get("y")
        self.has_batch_axis = y is not None and y.ndim == 3

    def read(self, conventions: Conventions) -> StoredFrames:
        return interpret(self._variables, conventions, self._default)

    def detector(self, frames: StoredFrames) -> Detector:
        if self._model is not None and frames.modulation != self._default.modulation:
            raise OtfsError(
                f"model: is for {self._default.modulation}, and the frames are {frames.modulation}"
            )
        paths = max(frames.channel.gains.shape[-1], self._default.max_paths)
        name = str(self._model or f"vamp-gnn-{frames.modulation}")
        return self._load(name, grid=frames.y.shape[:0:-1], max_paths=paths)

    def detect(
        self, frames: StoredFrames, part: slice | Array, passes: int = 0
    ) -> tuple[Detection, Array]:
        y, channel, noise = _select(frames, part)
        result = refine(self.detector(frames), y, channel, noise, passes=passes)
        return result.detection, residual_db(y, result.channel, noise, result.detection.symbols)

    def phase_is_at_reception(self, frames: StoredFrames) -> bool:
        """The two conventions differ by a few degrees, too little for the fit check to notice.
        Their likelihoods, each with its own decisions, tell them apart."""
        other = dataclasses.replace(
            frames, channel=from_received_phase(frames.channel, frames.y[0].size)
        )
        part = slice(_TRIAL_FRAMES)
        y, _, noise = _select(frames, part)
        symbols = (self.detect(frames, part)[0].symbols + self.detect(other, part)[0].symbols) / 2
        ours, theirs = (
            10 ** (residual_db(y, each.channel[part], noise, symbols) / 10)
            for each in (frames, other)
        )
        fits = np.median(theirs) < 10 ** (POOR_FIT_DB / 10)
        evidence = ((ours - theirs) / np.maximum(theirs, 1)).sum() * y[0].size
        # Gains that are merely inexact favour either side at random; a convention favours one.
        unanimous = (theirs <= ours * 1.002).all()
        return bool(fits and unanimous and evidence > _DECISIVE_NATS)


def _select(frames: StoredFrames, part: slice | Array) -> tuple[Array, Channel, Array]:
    noise = frames.noise_var
    return frames.y[part], frames.channel[part], noise[part] if noise.ndim else noise


def _labels(llr: Array, truth: Array | None, notes: list[str]) -> str:
    if truth is not None:
        ours, matlab = (((relabel(llr, each) < 0) != truth).mean() for each in ("3gpp", "matlab"))
        if matlab < min(ours - 0.1, 0.35):
            notes.append("the stored bits have qammod's labels, and so do ours (--labels matlab)")
            return "matlab"
    return "3gpp"


def _problem(
    reader: _Reader, conventions: Conventions, frames: StoredFrames, residual: Array
) -> str | None:
    poor = np.flatnonzero(residual > POOR_FIT_DB)
    mismatch = frames.measured_scale / frames.scale
    if len(poor) > len(residual) / 4:
        found = (
            f"in {len(poor)} of {len(residual)} frames the residual is far above the stated noise "
            f"(by {np.median(residual[poor]):.1f} dB)"
        )
    elif abs(np.log(mismatch)) > 0.1 + 3 / frames.y.size**0.5:
        found = f"y has {mismatch:.3g} times the amplitude that the gains call for"
        poor = np.arange(len(residual))
    else:
        return None
    trial = poor[:_TRIAL_FRAMES]
    for cause, changes, passes in _suspects(conventions, frames):
        try:
            other = reader.read(dataclasses.replace(conventions, **changes))
            after = reader.detect(other, trial, passes)[1]
        except (OtfsError, IndexError):  # the file cannot be read in that way at all
            continue
        in_scale = not abs(np.log(other.measured_scale / other.scale)) > 0.1 + 3 / other.y.size**0.5
        if np.median(after) < POOR_FIT_DB / 2 and (in_scale or passes):
            return f"{found}. Likely cause: {cause}"
    return (
        f"{found}. Likely cause: the noise is understated (--noise-var or --snr-db), or the frames "
        "follow another signal model, such as a prefix or zero padding in every slot"
    )


def _suspects(
    conventions: Conventions, frames: StoredFrames
) -> Iterator[tuple[str, dict[str, Any], int]]:
    """Causes, the conventions that would undo them, and refinement passes; the most specific first.

    A larger noise variance or a denser constellation fits anything, so those come last.
    """
    swapped = frames.layout.translate(str.maketrans("MN", "NM"))
    flags: list[tuple[str, dict[str, Any]]] = [
        ("the Doppler phase is taken at n, not at n − l", {"doppler_phase": "received"}),
        ("the Dopplers have the opposite sign", {"doppler_sign": "minus"}),
        ("the Dopplers are in Hz", {"doppler_unit": "hz"}),
        ("the delays count from 1", {"first_delay": 1}),
        ("delay and Doppler are swapped", {"layout": swapped}),
        ("the path arrays are paths by frames", {"path_layout": "PB"}),
        ("the path arrays are frames by paths", {"path_layout": "BP"}),
    ]
    order = MODULATIONS[frames.modulation]
    flags += [
        (f"the symbols are {name}", {"modulation": name})
        for name, bits in MODULATIONS.items()
        if bits < order
    ]
    if np.isfinite(frames.measured_scale):
        scale = float(f"{frames.measured_scale:.3g}")
        flags.append(
            ("y is scaled against the gains, as by a non-unitary transform", {"scale": scale})
        )
    flags.append(
        ("MathWorks' transform, with the noise given per time sample", {"transform": "mathworks"})
    )
    for cause, changes in flags:
        ((key, value),) = changes.items()
        yield f"{cause}; give --{key.replace('_', '-')} {value}", changes, 0
    yield "the gains or Dopplers are inexact; give --refine", {}, DEFAULT_PASSES
    for name, bits in MODULATIONS.items():
        if bits > order:
            yield (
                f"the symbols are {name} (--modulation {name}), or the noise is understated",
                {"modulation": name},
                0,
            )
