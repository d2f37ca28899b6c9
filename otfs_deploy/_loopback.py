"""A short recording through the whole receiver, to show that a back end can drive it."""

import numpy as np

from otfs_runtime import Detector, FrameFormat, OtfsError, Receiver, Transmitter
from otfs_runtime.internal import complex_normal, has_kernel

_FRAMES, _SNR_DB, _OFFSET_HZ, _LEAD = 12, 35, 5e3, 400
_MOST_BER = 1e-3  # on this easy channel even a linear detector makes no error
_SMALLEST_GRID = (16, 8)  # that has room for the guards


def loop_back(detector: Detector) -> str:
    """Describe the result, or raise if frames are lost or wrong."""
    if not has_kernel():
        return "no recording, which needs the C++ kernel"
    spec = detector.spec
    size, slots = _SMALLEST_GRID
    if spec.antennas > 1 or spec.delay_bins < size or spec.doppler_bins < slots:
        return f"no recording, which needs one antenna and a grid of {size}x{slots} or more"
    frame_format = FrameFormat(
        modulation=spec.modulation,
        delay_bins=spec.delay_bins,
        doppler_bins=spec.doppler_bins,
        max_delay=min(spec.delay_bins // 8, FrameFormat.max_delay),
        guard=f"{spec.wrap}-cp",
    )
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (_FRAMES, frame_format.bits_per_frame))
    samples = np.pad(Transmitter(frame_format).transmit(bits), _LEAD).astype(complex)
    time = np.arange(len(samples))
    if (spec.max_taps or spec.max_paths) > 1:
        doppler = 0.6 / (spec.delay_bins * spec.doppler_bins)
        samples += 0.3j * np.roll(samples, 1) * np.exp(2j * np.pi * doppler * time)
    samples *= np.exp(2j * np.pi * _OFFSET_HZ / frame_format.sample_rate * time)
    samples += 10 ** (-_SNR_DB / 20) * complex_normal(rng, samples.shape)
    frames = list(Receiver(frame_format, detector).receive(samples))
    if len(frames) != _FRAMES:
        raise OtfsError(f"the receiver found {len(frames)} frames in a recording of {_FRAMES}")
    errors = int((np.stack([frame.bits for frame in frames]) != bits).sum())
    result = f"received {_FRAMES} frames with {errors} bit errors"
    if errors > _MOST_BER * bits.size:
        raise OtfsError(f"{result} of {bits.size}, where there should be none")
    return result
