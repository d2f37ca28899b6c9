"""The check that an exported graph computes what torch does."""

import numpy as np

from otfs_runtime import Channel, Detector, OtfsError, Qam
from otfs_runtime._arrays import complex_normal

_FRAMES = 3
_TOLERANCE = {"fp32": 1e-3, "fp16": 3e-2}


def verify(exported: Detector, reference: Detector) -> None:
    """Compare LLRs on frames with every path in use, with padding, and with a mask."""
    spec, rng = reference.spec, np.random.default_rng(0)
    shape, paths = (_FRAMES, spec.doppler_bins, spec.delay_bins), (_FRAMES, spec.max_paths)
    # A strong first path and a low SNR keep the iteration stable and the LLRs unsaturated.
    gains = 0.4 * complex_normal(rng, paths) / spec.max_paths**0.5
    gains[:, 0], gains[1, 2:] = 1, 0
    delays = rng.integers(0, spec.delay_bins // 2 + 1, paths)
    channel = Channel(gains, delays, rng.uniform(-0.5, 0.5, paths) * spec.doppler_bins)
    mask = np.ones(shape, bool)
    mask[2, :, : spec.delay_bins // 4] = False
    symbols = Qam(spec.modulation).modulate(rng.integers(0, 2, (*shape, spec.bits_per_symbol)))
    noise_var = 2.0**-spec.bits_per_symbol
    y = channel.apply(symbols * mask) + noise_var**0.5 * complex_normal(rng, shape)

    ours, theirs = (each.detect(y, channel, noise_var, mask=mask) for each in (exported, reference))
    for name in ("llr", "symbols"):
        wanted = getattr(theirs, name).reshape(_FRAMES, -1)
        error = abs(getattr(ours, name).reshape(_FRAMES, -1) - wanted).mean(1) / abs(wanted).mean(1)
        if not error.max() <= _TOLERANCE[spec.precision]:
            raise OtfsError(
                f"export: the graph's {name} differ from torch's by {error.max():.1e} of their "
                f"size, past the tolerance of {_TOLERANCE[spec.precision]:g}; nothing was written"
            )
