"""Fresh training frames. A batch depends only on the recipe and its step."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_bench._channel_file import read_channels
from otfs_bench._data_link import DataLink, data_link
from otfs_runtime import Channel, Link, OtfsError, Qam, TapChannel
from otfs_runtime.internal import FADING_PROFILES, AnyChannel, Array, complex_normal, gaussian_prior

from .._recipe import Recipe

_TRAINING, _VALIDATION, _CALIBRATION = 0, 1, 2
_HARD_CANDIDATES = 16
_MOST_PRIOR_DEVIATION = 5.0  # of Gaussian LLRs; such priors get one bit in 160 wrong


@dataclass(frozen=True)
class Batch:
    bits: Array
    symbols: Array
    y: Array
    channel: AnyChannel
    noise_var: Array
    mask: Array
    prior: Array | None

    def inputs(self, device: torch.device) -> tuple[dict[str, Tensor], str]:
        """The arguments of a model's `detect`."""
        arrays = {"y": self.y, "noise_var": self.noise_var, "mask": self.mask, "prior": self.prior}
        arrays |= vars(self.channel)
        tensors = {
            name: _real(values, device)
            if values.dtype.kind == "c"
            else torch.tensor(values, dtype=torch.float32, device=device)
            for name, values in arrays.items()
            if isinstance(values, np.ndarray)
        }
        return tensors, self.channel.wrap if isinstance(self.channel, TapChannel) else "frame"

    def sent(self, device: torch.device) -> Tensor:
        """The sent nodes, [B, 1, M, 2N]."""
        return _real(self.symbols, device).permute(0, 2, 3, 1).flatten(2)[:, None]


def _real(values: Array, device: torch.device) -> Tensor:
    return torch.view_as_real(torch.tensor(values, dtype=torch.complex64)).to(device)


def training_batch(recipe: Recipe, step: int) -> Batch:
    return _draw(recipe, _TRAINING, step)


def validation_batches(recipe: Recipe) -> list[Batch]:
    return list(_batches(recipe, _VALIDATION, recipe.validation_frames))


def calibration_batches(recipe: Recipe, frames: int) -> Iterator[Batch]:
    return _batches(recipe, _CALIBRATION, frames)


def _batches(recipe: Recipe, purpose: int, frames: int) -> Iterator[Batch]:
    for index in range(math.ceil(frames / recipe.batch)):
        yield _draw(recipe, purpose, index)


def file_links(recipe: Recipe) -> tuple[DataLink, DataLink]:
    """The channels of `recipe.data` to train on, and those that are held out.

    Neighbours in a measurement are alike, so those held out are the file's last, and no random few.
    """
    assert recipe.data is not None
    file = read_channels(recipe.data, recipe.grid)
    if file.count < 2:
        raise OtfsError(
            f"data: {recipe.data} holds one channel; training needs at least two, since it holds "
            "some out"
        )
    cut = min(max(round(file.count * (1 - recipe.held_out_share)), 1), file.count - 1)
    whole = data_link(file, modulation=recipe.model.modulation)
    return whole.only(range(cut)), whole.only(range(cut, file.count))


def _draw(recipe: Recipe, purpose: int, index: int) -> Batch:
    rng = np.random.default_rng([recipe.seed, purpose, index])
    qam, grid = Qam(recipe.model.modulation), recipe.grid
    if recipe.other_grids and not recipe.data and rng.random() < recipe.other_grid_share:
        grid = recipe.other_grids[rng.integers(len(recipe.other_grids))]
    delay_bins, doppler_bins = grid
    count = max(1, recipe.batch * math.prod(recipe.grid) // math.prod(grid))
    shape = (count, doppler_bins, delay_bins)
    mask = np.ones(shape, bool)
    for frame in np.flatnonzero(rng.random(count) < recipe.masked_share):
        mask[frame, :, : rng.integers(1, max(2, delay_bins // 3))] = False
    bits = rng.integers(0, 2, (*shape, qam.bits_per_symbol), dtype=np.uint8)
    # One kind of link serves the batch, which saves padding.
    link = file_links(recipe)[purpose == _VALIDATION] if recipe.data else _link(recipe, grid, rng)
    if link._mask is not None:
        mask &= link._mask
    symbols = qam.modulate(bits) * mask
    channel: AnyChannel
    if recipe.data or link.profile in FADING_PROFILES:
        channel, hard = link.draw_channel(count, rng), False
    else:
        paths = _paths(recipe, link, rng, count)
        hard = bool(recipe.hard_share) and rng.random() < recipe.hard_share
        if hard:
            candidates = _paths(recipe, link, rng, _HARD_CANDIDATES * count)
            paths = candidates[np.argsort(_flatness(candidates))[:count]]
        channel = link._guarded(paths)
    clean = channel.apply(symbols, antennas=link.antennas)

    snr_db = rng.uniform(*(recipe.hard_snr_db if hard else recipe.snr_db), count)
    if recipe.focus_snr_db is not None and not hard:
        focused = rng.random(count) < recipe.focus_share
        snr_db = np.where(focused, rng.uniform(*recipe.focus_snr_db, count), snr_db)
    # The SNR is each frame's own, over all its antennas. The models are blind to scale, so a fade
    # is just a lower SNR.
    axes = tuple(range(1, clean.ndim))
    noise_var = (abs(clean) ** 2).sum(axes) / mask.sum((1, 2)) * 10 ** (-snr_db / 10)
    y = clean + np.expand_dims(np.sqrt(noise_var), axes) * complex_normal(rng, clean.shape)
    prior = None
    if recipe.prior_share and rng.random() < recipe.prior_share:
        deviation = rng.uniform(0, _MOST_PRIOR_DEVIATION, (count, 1, 1, 1))
        prior = gaussian_prior(bits, deviation, rng)
    return Batch(bits, symbols, y, channel, noise_var, mask, prior)


def _link(recipe: Recipe, grid: tuple[int, int], rng: np.random.Generator) -> Link:
    """A 3GPP link, or else one whose profile stands for the recipe's mix of path profiles."""

    def choose(values: Sequence[Any]) -> Any:
        return values[int(rng.integers(len(values)))] if len(values) > 1 else values[0]

    paths, names = int(rng.choice(recipe.paths)), list(recipe.profiles)
    changes = {"guard": choose(recipe.guards), "antennas": choose(recipe.antennas)}
    if any(name in FADING_PROFILES for name in names):
        weights = np.array(list(recipe.profiles.values()))
        profile = names[rng.choice(len(names), p=weights / weights.sum())]
        if profile in FADING_PROFILES:
            for name in ("speed_kmh", "delay_spread_ns"):
                changes[name] = rng.uniform(*getattr(recipe, name))
            return dataclasses.replace(recipe.link(grid, profile, paths), **changes)
    links = [recipe.link(grid, name, paths) for name in names if name not in FADING_PROFILES]
    return dataclasses.replace(max(links, key=lambda link: link._tap_count), **changes)


def _flatness(channel: Channel) -> Array:
    """The harmonic mean of each channel's power over time and frequency, against its mean."""
    point = np.arange(89) / 89
    turns = point * (channel.dopplers[..., None] - 55 * channel.delays[..., None])
    power = abs((channel.gains[..., None] * np.exp(2j * np.pi * turns)).sum(-2)) ** 2
    power = power.reshape(len(power), -1, len(point)).sum(1)
    return np.asarray(1 / (1 / (power / power.mean(1, keepdims=True) + 0.01)).mean(1))


def _paths(recipe: Recipe, link: Link, rng: np.random.Generator, frames: int) -> Channel:
    profiles = {key: value for key, value in recipe.profiles.items() if key not in FADING_PROFILES}
    weights = np.array(list(profiles.values()))
    counts = rng.multinomial(frames, weights / weights.sum())
    parts = [
        dataclasses.replace(link, profile=profile)._draw_paths(int(count), rng)
        for profile, count in zip(profiles, counts, strict=True)
        if count
    ]
    return Channel(
        np.concatenate([part.gains for part in parts]),
        np.concatenate([part.delays for part in parts]),
        np.concatenate([part.dopplers for part in parts]),
    )
