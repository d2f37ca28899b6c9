"""Channel estimation from the embedded pilot.

In time the pilot is one impulse a slot, so the samples that follow it read out each delay's tap N
times over. Dopplers are therefore known modulo N, and are taken within ±N/2 of the carrier offset.
"""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, finite
from ..._errors import OtfsError, check_count
from ..._signal import MAX_PATHS, Channel
from ..air.format import FrameFormat, check_format
from .tones import fit_tones


def estimate_channel(
    y: ArrayLike, frame_format: FrameFormat | None = None, *, max_paths: int = 8
) -> tuple[Channel, Array]:
    """The paths and the noise variance of received grids [N, M] or [B, N, M] that hold the pilot.

    The strongest `max_paths` paths are kept, and the power of the rest counts as noise. A frame
    with fewer paths than others in its batch is padded with zero gains.
    """
    frame_format, grids = check_format(frame_format), finite("y", y, allow_complex=True)
    check_count("max_paths", max_paths, 1, MAX_PATHS)
    if not dataclasses.replace(frame_format, custom_preamble=None, samples_per_symbol=1)._is_plain:
        raise OtfsError("frame_format: paths are estimated only with the usual guard and pilot")
    shape = (frame_format.doppler_bins, frame_format.delay_bins)
    if grids.shape[-2:] != shape or grids.ndim > 3 or not grids.size:
        raise OtfsError(
            f"y: must be one or more grids of shape {list(shape)}, got {list(grids.shape)}"
        )
    slots = np.fft.ifft(grids.reshape(-1, *shape).astype(complex), axis=1, norm="ortho")
    channel, noise_var = estimate_from_slots(slots, frame_format, max_paths)
    return (channel, noise_var) if grids.ndim == 3 else (channel[0], noise_var[0])


def estimate_from_slots(
    slots: Array, frame_format: FrameFormat, max_paths: int
) -> tuple[Channel, Array]:
    """As `estimate_channel`, for time samples [B, N, M]."""
    count, length, size = slots.shape
    pilot = frame_format.max_delay
    tones = fit_tones(slots[:, :, pilot : 2 * pilot + 1].transpose(0, 2, 1))
    bins = tones.bins.reshape(count, -1)
    middle = ((length - 1) / 2 + pilot / size) / length
    impulse = 10 ** (frame_format.pilot_db / 20) / length**0.5
    gains = tones.amplitudes.reshape(count, -1) * np.exp(-2j * np.pi * bins * middle) / impulse

    paths = int(np.clip((gains != 0).sum(1).max(), 1, max_paths))
    order = np.argsort(-abs(gains), axis=1, kind="stable")
    gains, bins = np.take_along_axis(gains, order, 1), np.take_along_axis(bins, order, 1)
    delays = order[:, :paths] // tones.bins.shape[2] * (gains[:, :paths] != 0)
    left_out = (abs(gains[:, paths:]) ** 2).sum(1)
    return Channel(gains[:, :paths], delays, bins[:, :paths]), tones.noise_var + left_out
