"""One measure for all readings: the nats that it takes to describe y, less those for white noise.

That is −ln p(y). It pays for the residual, and for the symbols' bits, so a denser constellation
must earn its place. Symbols that the file stores are free. For detected ones it is the free energy
of adaptive TAP (Opper and Winther), which allows for the doubt that is left in them.
"""

import numpy as np

from ..._arrays import Array
from ..._signal import Qam
from .detection import Detected, noise_floor, power
from .frames import StoredFrames

_NOISE_TRUST = 0.25  # nats per sample, for each factor of e by which the stated noise is wrong


def known_cost(frames: StoredFrames, error: Array) -> float:
    """For `error` = y − H·x, with the stored x."""
    stated, residual = noise_floor(frames), power(error)
    noise = _likeliest_noise(stated, residual)
    return _total(frames, noise, residual / noise)


def detected_cost(found: Detected) -> tuple[float, float]:
    """The cost, and the nats of doubt that are left in the bits."""
    frames, qam = found.frames, Qam(found.frames.modulation)
    llr = found.detection.llr.astype(float)
    one = 0.5 - 0.5 * np.tanh(llr / 2)
    doubt = ((np.logaddexp(0, -llr) + one * llr).sum(-1) * frames.mask).sum()
    by_axis = one.reshape(*one.shape[:-1], qam.labels.shape[1], -1)
    chances = np.ones((*by_axis.shape[:-2], by_axis.shape[-1], len(qam.levels)))
    for index, label in enumerate(qam.labels.T):
        chance = by_axis[..., index, :, None]
        chances *= np.where(label, chance, 1 - chance)
    means = chances @ qam.levels
    variance = ((chances @ qam.levels**2 - means**2).sum(-1) * frames.mask).mean((1, 2))
    symbols = means @ np.array([1, 1j])[: means.shape[-1]] * frames.mask
    residual = power(found.error + frames.through(found.detection.symbols - symbols))
    spectrum, ratio, stated = (
        frames.medium.spectrum(),
        frames.samples_per_symbol,
        noise_floor(frames),
    )

    def cost(noise: Array) -> tuple[float, Array]:
        spread, absorbed = _spread(spectrum / noise[:, None], variance)
        return _total(frames, noise, residual / noise + spread / ratio), absorbed / ratio

    as_stated, absorbed = cost(stated)
    freed = cost(_likeliest_noise(stated, residual + absorbed * stated))[0]
    bits = frames.mask.sum() * qam.bits_per_symbol
    return float(min(as_stated, freed) + bits * np.log(2) - doubt), float(doubt)


def shapeless_cost(frames: StoredFrames) -> float:
    """What the frames would be expected to cost if their symbols were Gaussian."""
    noise = noise_floor(frames)
    spread = np.log1p(frames.medium.spectrum() / noise[:, None]).mean(1) * frames.mask.mean((1, 2))
    return _total(frames, noise, 1 + spread / frames.samples_per_symbol)


def saving(count: int, errors: int) -> float:
    """The nats saved by stored bits that agree with `count` detected ones but for `errors`."""
    rate = min(max(errors / max(count, 1), 1e-12), 0.5)
    return float(count * (np.log(2) + rate * np.log(rate) + (1 - rate) * np.log1p(-rate)))


def _likeliest_noise(stated: Array, residual: Array) -> Array:
    return np.asarray(
        np.clip(stated, residual / (1 + _NOISE_TRUST), residual / (1 - _NOISE_TRUST))
        + 1e-6 * stated
    )


def _total(frames: StoredFrames, noise: Array, misfit: Array) -> float:
    distrust = _NOISE_TRUST * abs(np.log(noise / noise_floor(frames)))
    per_sample = np.log(noise / (power(frames.y).mean() + 1e-300)) + misfit - 1 + distrust
    return float(per_sample.sum() * frames.y[0].size + frames.channel_nats)


def _spread(snr: Array, variance: Array) -> tuple[Array, Array]:
    """The nats per symbol that doubt of this variance adds, and the share of noise it absorbs."""
    load = snr * np.maximum(variance, 1e-12)[:, None]
    # Newton's method on 1/mean(1/(load + shift)) = 1, which is concave, from below the root.
    shift = np.maximum(1 - load.mean(1), 1 / load.shape[1] - load.min(1))[:, None]
    for _ in range(8):
        inverse = 1 / (load + shift)
        mean = inverse.mean(1, keepdims=True)
        shift = shift + mean * (mean - 1) / (inverse**2).mean(1, keepdims=True)
    return np.log(load + shift).mean(1) + 1 - shift[:, 0], 1 - shift[:, 0]
