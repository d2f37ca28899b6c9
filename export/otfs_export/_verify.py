"""The check that an exported graph computes what torch does."""

import numpy as np

from otfs_runtime import Channel, Detector, ModelSpec, OtfsError, Qam, TapChannel
from otfs_runtime.internal import AnyChannel, complex_normal, gaussian_prior

_FRAMES = 3
_TINY = 1e-30  # for a network with an output that is all zeros
_TOLERANCE = {"fp32": 1e-3, "fp16": 3e-2}


def verify(exported: Detector, reference: Detector) -> None:
    """Compare LLRs on frames with every path or tap in use, with padding, and with a mask."""
    spec, rng = reference.spec, np.random.default_rng(0)
    shape = (_FRAMES, spec.doppler_bins, spec.delay_bins)
    channel, mask = _channel(spec, rng), np.ones(shape, bool)
    mask[2, :, : spec.delay_bins // 4] = False
    bits = rng.integers(0, 2, (*shape, spec.bits_per_symbol))
    noise_var = spec.antennas * 2.0**-spec.bits_per_symbol
    y = channel.apply(Qam(spec.modulation).modulate(bits) * mask, antennas=spec.antennas)
    y += noise_var**0.5 * complex_normal(rng, y.shape)
    prior = gaussian_prior(bits, 1.5, rng) if spec.prior else None

    ours, theirs = (
        each._detect(y, channel, noise_var, mask=mask, prior=prior)
        for each in (exported, reference)
    )
    for name in ("llr", "symbols"):
        wanted = getattr(theirs, name).reshape(_FRAMES, -1)
        size = abs(wanted).mean(1) + _TINY
        error = abs(getattr(ours, name).reshape(_FRAMES, -1) - wanted).mean(1) / size
        if not error.max() <= _TOLERANCE[spec.precision]:
            raise OtfsError(
                f"export: the graph's {name} differ from torch's by {error.max():.1e} of their "
                f"size, past the tolerance of {_TOLERANCE[spec.precision]:g}; nothing was written"
            )


def _channel(spec: ModelSpec, rng: np.random.Generator) -> AnyChannel:
    count = spec.max_taps or spec.max_paths
    shape = (_FRAMES, *[spec.antennas] * (spec.antennas > 1), count)
    # A strong first path and a low SNR keep the iteration stable and the LLRs unsaturated.
    gains = 0.4 * complex_normal(rng, shape) / count**0.5
    gains[..., 0], gains[1, ..., 2:] = 1, 0
    delays = rng.integers(0, spec.delay_bins // 2 + 1, shape)
    dopplers = rng.uniform(-0.5, 0.5, shape) * spec.doppler_bins
    paths = Channel(gains, delays, dopplers)
    if spec.max_taps is None:
        return paths
    return TapChannel(paths._path_taps(spec.doppler_bins, spec.delay_bins, gains).values, spec.wrap)
