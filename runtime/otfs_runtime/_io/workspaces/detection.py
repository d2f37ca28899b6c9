"""Detect frames around their pilots."""

import functools
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._detector import Detection, Detector
from ..._errors import OtfsError
from ..._files import StrPath
from ..._matrix import MatrixDetector
from ..._model import ModelSpec, open_model
from ..._radio import refine
from ..._signal import Channel
from .media import MatrixMedium, StoredFrames, TapMedium, power

_ROUNDS = 10
_PROGRESS = 0.9  # a round must leave at most this share of the residual, or it is the last
_PILOT_STEPS = 32
_PILOT_EXCESS = 20.0  # a pilot must explain this many samples' worth of the residual


class Detected(NamedTuple):
    """`frames` holds any refined channel and found pilots. `error` is y − H·(symbols + pilots)."""

    detection: Detection
    frames: StoredFrames
    error: Array
    backend: str


class Detectors:
    """Loads each detector once. With no model, each modulation gets its shipped `vamp-gnn`."""

    def __init__(
        self, model: StrPath | None, backend: str, threads: int, effort: str | None
    ) -> None:
        self.spec = None if model is None else open_model(model).spec
        self._model, self._backend, self._threads, self._effort = model, backend, threads, effort
        self._load = functools.cache(Detector.load)
        self._load_for_matrix = functools.cache(MatrixDetector.load)

    def for_grids(self, modulation: str, shape: tuple[int, ...], paths: int = 1) -> Detector:
        """`shape` is [A, N, M]."""
        return self._load(
            self._model_for(modulation),
            self._backend,
            self._threads,
            grid=(shape[2], shape[1]),
            max_paths=max(paths, (self.spec or ModelSpec()).max_paths),
            antennas=shape[0],
            effort=self._effort,
        )

    def _model_for(self, modulation: str) -> str:
        if self.spec is not None and modulation != self.spec.modulation:
            raise OtfsError(
                f"model: is for {self.spec.modulation}, and the frames are {modulation}"
            )
        return os.fspath(self._model or f"vamp-gnn-{modulation}")

    def detect(self, frames: StoredFrames, passes: int = 0) -> Detected:
        """Pilots that the file lacks are found after one round, and taken out of the next."""
        left = np.inf
        for _ in range(_ROUNDS):
            if isinstance(frames.medium, TapMedium) and frames.medium.channel is not None:
                detection, frames, backend = self._as_grids(frames, frames.medium, passes)
            elif passes:
                raise OtfsError("--refine: fits the paths of OTFS with one stream, not a matrix")
            else:
                detection, backend = self._as_matrix(frames), "native"
            error = frames.y - frames.medium.through(detection.symbols + frames.pilots)
            before, (frames, error) = frames, find_pilots(frames, error)
            left, earlier = float(power(error).mean()), left
            if frames is before or left > _PROGRESS * earlier:
                break
        return Detected(detection, frames, error, backend)

    def _as_grids(
        self, frames: StoredFrames, medium: TapMedium, passes: int
    ) -> tuple[Detection, StoredFrames, str]:
        channel, pilots = medium.channel, frames.pilots
        assert channel is not None
        paths = channel.gains.shape[-1] if isinstance(channel, Channel) else 1
        detector = self.for_grids(frames.modulation, medium.shape, paths)
        # Refinement changes the channel, so it must take the pilots out itself.
        shared = pilots[0] if passes and pilots.any() and (pilots == pilots[0]).all() else None
        y = _without_pilots(frames) if shared is None else frames.y
        result = refine(
            detector,
            y if y.shape[1] > 1 else y[:, 0],
            channel,
            frames.noise_var + frames.excess,
            passes=passes,
            mask=None if frames.mask.all() else frames.mask,
            pilots=shared,
        )
        if passes:
            taps = result.channel._taps(*medium.shape[1:])
            frames = replace(frames, medium=replace(medium, channel=result.channel, taps=taps))
        return result.detection, frames, detector.backend

    def _as_matrix(self, frames: StoredFrames) -> Detection:
        if self._backend not in ("auto", "native"):
            raise OtfsError(
                f"backend: these frames are detected as a matrix, which {self._backend} cannot do; "
                "a graph is for OTFS with one stream, so use native"
            )
        detect = self._load_for_matrix(self._model_for(frames.modulation), self._effort).detect
        medium, noise, count = frames.medium, frames.noise_var, len(frames.y)
        y, masks = _without_pilots(frames).reshape(count, -1), frames.mask.reshape(count, -1)
        if isinstance(medium, MatrixMedium) and medium.is_shared:
            mask = masks[0] if (masks == masks[0]).all() else masks
            parts = [detect(y, medium.matrix(0), noise, medium.streams, mask, None, self._threads)]
        else:
            parts = [
                detect(y[[i]], medium.matrix(i), noise[i], medium.streams, masks[i])
                for i in range(count)
            ]
        arrays = map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True))
        return Detection(*(each.reshape(*frames.mask.shape, *each.shape[2:]) for each in arrays))


def _without_pilots(frames: StoredFrames) -> Array:
    return frames.y - frames.medium.through(frames.pilots) if frames.pilots.any() else frames.y


def find_pilots(frames: StoredFrames, error: Array) -> tuple[StoredFrames, Array]:
    """Matching pursuit over the cells without data. `frames` itself comes back if it finds none."""
    rows = np.arange(len(error))
    for _ in range(_PILOT_STEPS if frames.finds_pilots else 0):
        change = (frames.matched(error) * ~frames.mask).reshape(len(error), -1)
        cells = abs(change).argmax(1)
        peaks = change[rows, cells]
        level = frames.floored(np.maximum(power(error), frames.noise_var))
        is_pilot = abs(peaks) ** 2 * frames.medium.energy > _PILOT_EXCESS * level
        if not is_pilot.any():
            break
        step = np.zeros_like(change)
        step[rows, cells] = peaks * is_pilot
        step = step.reshape(frames.mask.shape)
        frames = replace(frames, pilots=frames.pilots + step)
        error = error - frames.medium.through(step)
    return frames, error
