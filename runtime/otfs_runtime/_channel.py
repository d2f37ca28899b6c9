"""The multipath channel with whole-sample delays and fractional Dopplers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, finite
from ._errors import OtfsError, check_count
from ._modem import to_grid, to_samples

_MAX_DELAY = 2**30


@dataclass(frozen=True, init=False, eq=False)
class Channel:
    """Propagation paths, as arrays [P] for every frame or [B, P] for each frame of a batch.

    With s the frame's samples and one cyclic prefix a frame, the receiver sees

        r[n] = Σ_p gains[p] · exp(j2π · dopplers[p] · (n − delays[p]) / MN) · s[(n − delays[p]) % MN]

    The arrays are checked, copied and broadcast to one shape.

    Attributes:
        gains: complex128. A zero gain is no path.
        delays: int32, whole samples from 0 to M − 1.
        dopplers: float64, in Doppler bins (1/N of the subcarrier spacing), from −N to N.
    """

    gains: Array
    delays: Array
    dopplers: Array

    def __init__(self, gains: ArrayLike, delays: ArrayLike, dopplers: ArrayLike) -> None:
        arrays = {
            "gains": finite("gains", gains, allow_complex=True).astype(np.complex128, order="C"),
            "delays": _whole_delays(finite("delays", delays)),
            "dopplers": finite("dopplers", dopplers).astype(np.float64, order="C"),
        }
        shape = _common_shape(arrays)
        for name, array in arrays.items():
            owned = array if array.shape == shape else np.broadcast_to(array, shape).copy()
            owned.flags.writeable = False
            object.__setattr__(self, name, owned)

    def __getitem__(self, frames: int | slice | Array) -> "Channel":
        """The channel of some frames of a batch. A [P] channel serves them all."""
        if self.gains.ndim == 1:
            return self
        return Channel(self.gains[frames], self.delays[frames], self.dopplers[frames])

    __iter__ = None  # indexing a [P] channel never ends, so it must not imply iteration

    def apply(self, grid: ArrayLike, *, idi_taps: int | None = None) -> Array:
        """The noiseless received grid, complex128, for sent symbols [N, M] or [B, N, M].

        `idi_taps` keeps only that many Doppler taps on each side of a path's nearest bin, which is
        the paper's truncated model (N_o). The default is the true waveform.
        """
        sent = finite("grid", grid, allow_complex=True).astype(np.complex128, copy=False)
        self._check_fits("grid", sent.shape)
        if idi_taps is not None:
            check_count("idi_taps", idi_taps, 0, 2**31)
        doppler_bins, delay_bins = sent.shape[-2:]
        samples = to_samples(sent)
        size = samples.shape[-1]
        received = np.zeros_like(samples)
        for path in range(self.gains.shape[-1]):
            source = np.broadcast_to((np.arange(size) - self.delays[..., path, None]), samples.shape)
            tap = self._tap(path, doppler_bins, delay_bins, idi_taps)
            received += tap * np.take_along_axis(samples, source % size, axis=-1)
        return to_grid(received, delay_bins)

    def _tap(self, path: int, doppler_bins: int, delay_bins: int, idi_taps: int | None) -> Array:
        """One path's gain at each received sample, [..., N·M]."""
        doppler, delay = self.dopplers[..., path, None], self.delays[..., path, None]
        turn = 2j * np.pi * doppler / doppler_bins
        by_slot = np.exp(turn * np.arange(doppler_bins))
        if idi_taps is not None:
            offset = (np.arange(doppler_bins) - np.round(doppler)) % doppler_bins
            kept = np.minimum(offset, doppler_bins - offset) <= idi_taps
            by_slot = np.fft.ifft(np.fft.fft(by_slot) * kept)
        within_slot = np.exp(turn * (np.arange(delay_bins) - delay) / delay_bins)
        tap = (self.gains[..., path, None] * by_slot)[..., :, None] * within_slot[..., None, :]
        return np.asarray(tap.reshape(*tap.shape[:-2], doppler_bins * delay_bins))

    def _check_fits(self, name: str, shape: tuple[int, ...]) -> None:
        """Check the paths against the shape of the grids, called `name`, that they act on."""
        if len(shape) not in (2, 3) or 0 in shape[-2:]:
            raise OtfsError(f"{name}: must have shape [N, M] or [B, N, M], got {list(shape)}")
        if self.gains.ndim == 2 and self.gains.shape[:1] != shape[:-2]:
            raise OtfsError(
                f"channel: path arrays of shape {list(self.gains.shape)} are [B, P] and do not "
                f"match {name} of shape {list(shape)}; one channel for all frames is [P]"
            )
        doppler_bins, delay_bins = shape[-2:]
        if self.delays.max(initial=0) >= delay_bins:
            raise OtfsError(
                f"delays: {self.delays.max()} is too large; with M={delay_bins} the limit is "
                f"{delay_bins - 1} samples"
            )
        if abs(self.dopplers).max(initial=0) > doppler_bins:
            raise OtfsError(
                f"dopplers: {abs(self.dopplers).max():g} is too large; with N={doppler_bins} the "
                f"limit is ±{doppler_bins} bins (bins = Hz · N / subcarrier spacing)"
            )


def _whole_delays(delays: Array) -> Array:
    if delays.min(initial=0) < 0:
        raise OtfsError(f"delays: must not be negative, got {delays.min():g}")
    if float(delays.max(initial=0)) > _MAX_DELAY:
        raise OtfsError(f"delays: {delays.max():g} is too large for a delay in samples")
    whole = delays.astype(np.int32, order="C")
    if delays.dtype.kind == "f" and (whole != delays).any():
        raise OtfsError(f"delays: must be whole samples, got fractional {delays[whole != delays][0]}")
    return whole


def _common_shape(arrays: dict[str, Array]) -> tuple[int, ...]:
    shape = max((array.shape for array in arrays.values()), key=len)
    for name, array in arrays.items():
        if array.ndim not in (1, 2) or not array.shape[-1]:
            raise OtfsError(
                f"{name}: must have shape [P] or [B, P] with P ≥ 1, got {list(array.shape)}"
            )
        if array.shape != shape[-array.ndim :]:
            shapes = ", ".join(f"{key} {list(value.shape)}" for key, value in arrays.items())
            raise OtfsError(f"{name}: the path arrays' shapes do not match: {shapes}")
    return shape
