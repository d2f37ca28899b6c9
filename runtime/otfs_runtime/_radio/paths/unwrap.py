"""Tell a Doppler from its alias N bins away: the pilot cannot, but the preamble can."""

import numpy as np

from ..._arrays import Array
from ..._signal import Channel
from ..air.format import FrameFormat
from .tones import energy

_AUDIBLE = 20.0  # a path's energy in the preamble, in noise variances, for it to be judged


def unwrap_dopplers(
    preambles: Array, channel: Channel, noise_var: Array, frame_format: FrameFormat
) -> Channel:
    """`channel` [B, P], with each path moved by N bins if that explains the preamble far better.

    `preambles` are [B, length], from each frame's start, in the phase of its slots.
    """
    size, chirps = frame_format.delay_bins * frame_format.doppler_bins, frame_format.preamble
    times = np.arange(frame_format.max_delay, len(chirps))
    frames, paths = np.nonzero(abs(channel.gains) ** 2 * len(times) > _AUDIBLE * noise_var[:, None])
    gains, dopplers = channel.gains[frames, paths], channel.dopplers[frames, paths]
    sent = times - channel.delays[frames, paths][:, None]
    elapsed = sent - (frame_format.samples_per_frame - size)
    angles = (2 * np.pi / size * dopplers[:, None] * elapsed).astype(np.float32)
    echoes = gains[:, None] * chirps[sent] * (np.cos(angles) + 1j * np.sin(angles))
    owners = (frames == np.arange(len(preambles))[:, None]).astype(float)
    heard = preambles[:, frame_format.max_delay :]
    residual = heard - _by_frame(owners, echoes)
    before = energy(residual)
    suspect = np.flatnonzero((before > 1.2 * len(times) * noise_var)[frames])
    if not len(suspect):
        return channel

    # Either Doppler gives the same echo of the pilot, which is sent at sample `max_delay`.
    frames, paths, owners = frames[suspect], paths[suspect], owners[:, suspect]
    moves = -np.sign(dopplers[suspect]) * frame_format.doppler_bins
    turn = 2j * np.pi * moves / size
    changes = echoes[suspect] * (
        np.exp(turn[:, None] * (elapsed[suspect] - frame_format.max_delay)) - 1
    )
    saved = before[frames] - energy(residual[frames] - changes)
    moved = saved > np.maximum(0.3 * energy(changes), _AUDIBLE * noise_var[frames])
    after = energy(residual - _by_frame(owners * moved, changes))
    explained = after < np.maximum(0.5 * before, 1.5 * len(times) * noise_var)
    moved &= (explained & (after < 0.3 * energy(heard)))[frames]
    new_gains, new_dopplers = channel.gains.copy(), channel.dopplers.copy()
    new_gains[frames, paths] *= np.exp(-turn * moved * frame_format.max_delay)
    new_dopplers[frames, paths] += moves * moved
    return Channel(new_gains, channel.delays, new_dopplers)


def _by_frame(owners: Array, values: Array) -> Array:
    return np.asarray((owners @ values.view(float)).view(complex))
