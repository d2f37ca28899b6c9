"""How well a detection explains what was received, and a better channel from its decisions."""

from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, finite
from ..._detector import Detection, Detector
from ..._errors import OtfsError, check_count
from ..._model import batch_for
from ..._signal import AnyChannel, Channel, Qam, check_channel, check_noise_var, sent_shape
from .path_fit import fit_paths

POOR_FIT_DB = 3.0
DEFAULT_PASSES = 6

_Channel = TypeVar("_Channel", bound=AnyChannel)
_ERROR_LEFT = 2.0
_SETTLED = 0.02  # a step this small, as a share of the noise variance, ends a frame's passes


def residual_db(
    y: ArrayLike, channel: AnyChannel, noise_var: ArrayLike, symbols: ArrayLike
) -> Array:
    """The power of y − H·symbols over the noise variance, in dB, for each frame.

    For a detector's `symbols` this is near or below 0 dB. Above 3 dB the channel, the noise
    variance or a convention is wrong, and the bits cannot be trusted. As in the detector, noise
    more than 50 dB below the signal counts as 50 dB below. If `y` has one axis more than
    `symbols`, that is for antennas.
    """
    grids = finite("y", y, allow_complex=True).astype(np.complex128, copy=False)
    antennas = grids.shape[-3] if grids.ndim == np.ndim(symbols) + 1 >= 3 else 1
    shape = sent_shape(grids, antennas)
    if np.shape(symbols) != shape:
        raise OtfsError(f"symbols: must have the shape of y, got {list(np.shape(symbols))}")
    check_channel(channel, shape, antennas)
    axes = grids.ndim - len(shape) + 2
    floor = np.maximum(check_noise_var(noise_var, shape), 1e-5 * _power(grids, axes)) + 1e-300
    error = grids - channel.apply(symbols, antennas=antennas)
    return np.asarray(10 * np.log10(_power(error, axes) / floor + 1e-30))


@dataclass(frozen=True, eq=False)
class Refinement(Generic[_Channel]):
    """The last detection, and the channel that it was made with."""

    detection: Detection
    channel: _Channel


def refine(
    detector: Detector,
    y: ArrayLike,
    channel: _Channel,
    noise_var: ArrayLike,
    *,
    passes: int = DEFAULT_PASSES,
    mask: ArrayLike | None = None,
    pilots: ArrayLike | None = None,
) -> Refinement[_Channel]:
    """Detect, fit the paths' gains and Dopplers to the decisions, and detect again.

    Each frame gets a channel of its own, and stops once that has settled or after `passes` fits.
    Delays and the number of paths stay as given. The other arguments are `Detector.detect`'s.
    A `TapChannel` has no paths to fit, so it needs `passes=0`.

    Args:
        pilots: [N, M], the known symbols at masked positions. `y` then still holds their part.
    """
    check_count("passes", passes, 0, 100)
    grids = finite("y", y, allow_complex=True)
    antennas = detector.spec.antennas
    shape = sent_shape(grids, antennas)
    check_channel(channel, shape, antennas)
    known = None if pilots is None else finite("pilots", pilots, allow_complex=True)
    if known is not None and known.shape != shape[-2:]:
        raise OtfsError(f"pilots: must have the shape of one frame, got {list(known.shape)}")
    if passes and not isinstance(channel, Channel):
        raise OtfsError("channel: refinement fits paths, and a TapChannel has none")

    def detect(
        y: Array, channel: AnyChannel, noise: ArrayLike, mask: ArrayLike | None
    ) -> Detection:
        if known is not None:
            y = y - channel.apply(
                np.broadcast_to(known, sent_shape(y, antennas)), antennas=antennas
            )
        return detector._detect(y, channel, noise, mask)

    first = detect(grids, channel, noise_var, mask)
    if not passes:
        return Refinement(first, channel)
    assert isinstance(channel, Channel)

    symbols = first.symbols.reshape(-1, *shape[-2:])
    llr = first.llr.reshape(*symbols.shape, first.llr.shape[-1])
    count, paths = len(symbols), channel.gains.shape[-1]
    batch = grids.reshape(count, *grids.shape[len(shape) - 2 :])
    arrays = [
        np.array(np.broadcast_to(values, (*batch.shape[:-2], paths)))
        for values in (channel.gains, channel.delays, channel.dopplers)
    ]
    noise = np.broadcast_to(np.asarray(noise_var, float), count)
    data = None if mask is None else np.broadcast_to(np.asarray(mask), symbols.shape)
    qam = Qam(detector.spec.modulation)
    step = batch_for(detector.spec, (1 << 19) // (paths * antennas))
    for start in range(0, count, step):
        active = np.arange(start, min(start + step, count))
        for remaining in range(passes - 1, -1, -1):
            used = None if data is None else data[active]
            sent = symbols[active] if known is None else symbols[active] + known
            doubt = _posterior_variance(qam, llr[active], symbols[active], used)
            new, moved = fit_paths(
                batch[active].reshape(-1, *shape[-2:]),
                np.repeat(sent, antennas, axis=0),
                Channel(*(each[active].reshape(-1, paths) for each in arrays)),
                np.repeat(noise[active], antennas),
                np.repeat(doubt, antennas),
                antennas,
            )
            for each, values in zip(arrays, (new.gains, new.delays, new.dopplers), strict=True):
                each[active] = values.reshape(-1, *each.shape[1:])
            # While the channel still moves, more error is left, and acts as noise.
            moved = moved.reshape(-1, antennas).mean(1)
            unsettled = (moved > _SETTLED * noise[active]) & (remaining > 0)
            result = detect(
                batch[active],
                Channel(*(each[active] for each in arrays)),
                noise[active] + _ERROR_LEFT * moved * unsettled,
                used,
            )
            llr[active], symbols[active] = result.llr, result.symbols
            active = active[unsettled]
            if not len(active):
                break
    refined = Channel(*(each.reshape(*grids.shape[:-2], paths) for each in arrays))
    last = Detection((first.llr < 0).view(np.uint8), first.llr, first.symbols)
    return Refinement(last, cast(_Channel, refined))


def _power(grids: Array, axes: int = 2) -> Array:
    return np.asarray((grids.real**2 + grids.imag**2).mean(tuple(range(-axes, 0))))


def _posterior_variance(qam: Qam, llr: Array, symbols: Array, mask: Array | None) -> Array:
    """Each frame's mean of E|x − symbols|², taking a symbol's bits as independent."""
    one = 0.5 - 0.5 * np.tanh(llr / 2)
    energy = np.zeros(symbols.shape, np.float32)
    for level, label in zip(qam.levels, qam.labels, strict=True):
        if level < 0:  # the sign bit does not bear on the energy
            continue
        chance = np.ones((*symbols.shape, qam._axes), np.float32)
        for index in range(1, len(label)):
            pair = one[..., 2 * index : 2 * index + 2]
            chance *= pair if label[index] else 1 - pair
        energy += np.float32(level**2) * chance.sum(-1)
    return np.asarray(
        np.maximum((energy if mask is None else energy * mask).mean((1, 2)) - _power(symbols), 0)
    )
