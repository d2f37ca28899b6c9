"""Detect stored frames, around their pilots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._detector import Detection, Detector
from ..._errors import OtfsError
from ..._radio import refine
from ..._signal import Channel
from .frames import StoredFrames
from .loader import DetectorStore
from .media import TapMedium

_ROUNDS = 10
_PROGRESS = 0.9  # a round must leave at most this share of the residual, or it is the last
_PILOT_STEPS = 32
_PILOT_EXCESS = 20.0  # a pilot must explain this many samples' worth of the residual


class Detected(NamedTuple):
    """`frames` holds any refined channel and estimated pilots. `error` is y − H·symbols."""

    detection: Detection
    frames: StoredFrames
    error: Array

    @property
    def residual_db(self) -> Array:
        return np.asarray(10 * np.log10(power(self.error) / noise_floor(self.frames) + 1e-30))


def power(grids: Array) -> Array:
    return np.asarray((grids.real**2 + grids.imag**2).reshape(len(grids), -1).mean(1))


def noise_floor(frames: StoredFrames) -> Array:
    """As in the detector, noise more than 50 dB below the signal counts as 50 dB below."""
    return np.asarray(np.maximum(frames.noise_var, 1e-5 * power(frames.y)) + 1e-300)


def backend_for(load: DetectorStore, frames: StoredFrames) -> str:
    return "native" if frames.medium.channel is None else _detector_for(load, frames).backend


def _detector_for(load: DetectorStore, frames: StoredFrames) -> Detector:
    channel = frames.medium.channel
    paths = channel.gains.shape[-1] if isinstance(channel, Channel) else 1
    return load.for_grids(frames.modulation, frames.y.shape[:1:-1], paths, frames.y.shape[1])


def _as_matrix(load: DetectorStore, frames: StoredFrames, y: Array, noise: Array) -> Detection:
    medium, count = frames.medium, len(y)
    detect, masks = load.for_matrix(frames.modulation).detect, frames.mask.reshape(count, -1)
    received = y.reshape(count, -1)
    if not isinstance(medium, TapMedium) and medium.stored.frames == 1:
        mask = masks[0] if (masks == masks[0]).all() else masks
        parts = [
            detect(received, medium.matrix(0), noise, medium.streams, mask, None, load.threads)
        ]
    else:
        parts = [
            detect(received[[i]], medium.matrix(i), noise[i], medium.streams, masks[i])
            for i in range(count)
        ]
    arrays = map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True))
    return Detection(*(each.reshape(*frames.mask.shape, *each.shape[2:]) for each in arrays))


def detect_frames(load: DetectorStore, frames: StoredFrames, passes: int = 0) -> Detected:
    """Lags past the detector's reach, and pilots that the file does not hold, are estimated from
    one round of detection and taken out of y for the next."""
    medium, mask = frames.medium, None if frames.mask.all() else frames.mask
    if passes and medium.channel is None:
        raise OtfsError("--refine: fits the paths of OTFS with one stream, and these are a matrix")
    finds_pilots = frames.pilots is None and mask is not None
    pilots = np.zeros(frames.mask.shape, complex) if frames.pilots is None else frames.pilots
    symbols, noise = np.zeros_like(pilots), frames.noise_var + frames.excess
    rest = None if medium.channel is None else medium.rest
    if rest is not None:
        noise = noise + power(rest.values) * len(rest.delays)
    left = np.inf
    for _ in range(_ROUNDS):
        # Refinement changes the channel, so it must take the pilots out itself.
        shared = pilots[0] if passes and pilots.any() and (pilots == pilots[0]).all() else None
        y = frames.y - frames.through(pilots) if pilots.any() and shared is None else frames.y
        if not isinstance(medium, TapMedium) or medium.channel is None:
            detection = _as_matrix(load, frames, y, noise)
        else:
            y = y if rest is None else y - medium.through(symbols, rest)
            y = y if y.shape[1] > 1 else y[:, 0]
            detector = _detector_for(load, frames)
            result = refine(
                detector, y, medium.channel, noise, passes=passes, mask=mask, pilots=shared
            )
            detection = result.detection
            if passes:
                taps = result.channel._taps(*frames.y.shape[2:])
                medium = replace(medium, channel=result.channel, taps=taps)
                frames = replace(frames, medium=medium)
        symbols = detection.symbols.astype(complex)
        error = frames.y - frames.through(symbols + pilots)
        before = pilots
        if finds_pilots:
            pilots, error = _fit_pilots(frames, pilots, error)
        left, earlier = float(power(error).mean()), left
        if (pilots is before and rest is None) or left > _PROGRESS * earlier:
            break
        if rest is not None:
            noise = np.maximum(frames.noise_var, power(error))
    return Detected(detection, replace(frames, pilots=pilots), error)


def _fit_pilots(frames: StoredFrames, pilots: Array, error: Array) -> tuple[Array, Array]:
    """Matching pursuit over the cells without data."""
    rows = np.arange(len(error))
    for _ in range(_PILOT_STEPS):
        change = (frames.matched(error) * ~frames.mask).reshape(len(error), -1)
        cells = abs(change).argmax(1)
        peaks = change[rows, cells]
        level = np.maximum(power(error), noise_floor(frames))
        is_pilot = abs(peaks) ** 2 * frames.energy > _PILOT_EXCESS * level
        if not is_pilot.any():
            break
        step = np.zeros_like(change)
        step[rows, cells] = peaks * is_pilot
        step = step.reshape(pilots.shape)
        pilots, error = pilots + step, error - frames.through(step)
    return pilots, error
