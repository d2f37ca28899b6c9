"""The signal model: QAM, the modem and its guards, channels and their simulation."""

from .channel import Channel
from .checks import AnyChannel, check_channel, check_mask, check_noise_var, check_prior, sent_shape
from .fading import FADING_PROFILES
from .guard import GUARDS, Guard
from .limits import (
    MAX_ANTENNAS,
    MAX_DOPPLER_BINS,
    MAX_MATRIX_VALUES,
    MAX_PATHS,
    MAX_STREAMS,
    MAX_SYMBOLS,
    MAX_TAP_VALUES,
    as_grid,
    check_grid,
    check_matrix_size,
)
from .link import (
    LINK_GUARDS,
    PATH_PROFILES,
    PROFILES,
    Frames,
    Link,
    check_used,
    gaussian_prior,
    tap_link_settings,
    unused_settings,
)
from .modem import to_grid, to_samples
from .qam import MODULATIONS, Qam, expected_errors
from .tap_channel import TapChannel
from .taps import WRAPS, Taps
from .waveforms import WAVEFORMS, Waveform

__all__ = [
    "FADING_PROFILES",
    "GUARDS",
    "LINK_GUARDS",
    "MAX_ANTENNAS",
    "MAX_DOPPLER_BINS",
    "MAX_MATRIX_VALUES",
    "MAX_PATHS",
    "MAX_STREAMS",
    "MAX_SYMBOLS",
    "MAX_TAP_VALUES",
    "MODULATIONS",
    "PATH_PROFILES",
    "PROFILES",
    "WAVEFORMS",
    "WRAPS",
    "AnyChannel",
    "Channel",
    "Frames",
    "Guard",
    "Link",
    "Qam",
    "TapChannel",
    "Taps",
    "Waveform",
    "as_grid",
    "check_channel",
    "check_grid",
    "check_mask",
    "check_matrix_size",
    "check_noise_var",
    "check_prior",
    "check_used",
    "expected_errors",
    "gaussian_prior",
    "sent_shape",
    "tap_link_settings",
    "to_grid",
    "to_samples",
    "unused_settings",
]
