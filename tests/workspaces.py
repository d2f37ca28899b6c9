"""Simulate frames sample by sample, and save them as a simulator's workspace would hold them.

Nothing here uses the package's channels or guards.
"""

from dataclasses import dataclass

import h5py
import numpy as np
from scipy.io import savemat

from otfs_runtime import Qam

ENERGY = {"bpsk": 1, "qpsk": 2, "16qam": 10, "64qam": 42}
PAD = 6


@dataclass(frozen=True)
class Style:
    modulation: str = "qpsk"
    grid: tuple = (32, 8)
    snr_db: float = 25
    frames: int = 1
    antennas: int = 1
    guard: str = "frame-cp"
    cells: str = "full"
    channel: str = "paths"
    sign: int = 1
    phase_at_reception: bool = False
    unnormalised: bool = False
    axes: str = "NM"
    noise: str = "variance"
    truth: str = "none"
    names_modulation: bool = False
    container: str = "mat"


CHOICES = {
    "modulation": ["bpsk", "qpsk", "qpsk", "qpsk", "16qam", "16qam", "64qam"],
    "grid": [(32, 8), (16, 16), (32, 14), (64, 16)],
    "frames": [1, 1, 1, 3],
    "antennas": [1, 1, 1, 2],
    "guard": ["frame-cp", "frame-cp", "slot-cp", "slot-zp", "frame-zp", "ideal"],
    "cells": ["full", "full", "zero rows", "pilot"],
    "channel": ["paths", "paths", "paths", "physical units", "fractional", "taps"],
    "sign": [1, 1, -1],
    "phase_at_reception": [False, True],
    "unnormalised": [False, True],
    "axes": ["NM", "MN", "NM vector", "MN vector"],
    "noise": ["variance", "dB", "several names", "sweep"],
    "truth": ["none", "x", "bits"],
    "names_modulation": [False, True],
    "container": ["mat", "npz", "h5"],
}


def random_style(rng):
    chosen = {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}
    if chosen["guard"] == "ideal" and chosen["channel"] == "taps":
        chosen["channel"] = "paths"
    if chosen["channel"] == "fractional":
        chosen["guard"] = "slot-cp"
    return Style(snr_db=rng.uniform(12, 30), **chosen)


@dataclass(frozen=True)
class Workspace:
    """`taps` [B, A, L, N·M] and `wrap` are what acted on the frame, for an informed detector."""

    variables: dict
    bits: np.ndarray
    mask: np.ndarray
    y: np.ndarray  # on the scale of unit energy, without any pilot
    taps: np.ndarray
    wrap: str


def simulate(style, rng):
    (size, slots), count, qam = style.grid, style.frames, Qam(style.modulation)
    bits = rng.integers(0, 2, (count, slots, size, qam.bits_per_symbol))
    mask, pilot = np.ones((slots, size), bool), np.zeros((slots, size))
    if style.cells == "zero rows":
        mask[:, -4:] = False
    elif style.cells == "pilot":
        mask[1:6, 4:13], pilot[3, 8] = False, 7.3
    elif style.cells == "guarded pilot":
        mask[: 11 if slots > 14 else slots, 2:15], pilot[5, 8] = False, 12.3
    x = qam.modulate(bits) * mask + pilot
    shape = (count, style.antennas, 4)
    gains = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 8**0.5
    delays = np.array([0, *np.sort(rng.choice(np.arange(1, 6), 3, replace=False))], float)
    delays += np.array([0, 0.3, -0.4, 0.45]) * (style.channel == "fractional")
    dopplers = rng.uniform(-2.5, 2.5, shape)
    response, taps, through = _channel(style, gains, delays, style.sign * dopplers)
    variance = 10 ** (-style.snr_db / 10)
    y = through(x)
    y += (variance / 2) ** 0.5 * (rng.normal(size=y.shape) + 1j * rng.normal(size=y.shape))

    scale = ENERGY[style.modulation] ** 0.5 if style.unnormalised else 1

    def stored(grids):
        grids = grids.swapaxes(-1, -2) if style.axes.startswith("MN") else grids
        grids = grids.reshape(*grids.shape[:-2], -1) if "vector" in style.axes else grids
        return grids.squeeze().T if style.container == "mat" else grids.squeeze()

    def paths(values):
        return values.squeeze().T if style.container == "mat" else values.squeeze()

    variables = {"Y": stored(y * scale), "M": size, "N": slots, "i": 4, "G": np.eye(40) * 1j}
    if style.channel == "taps":
        variables["h_t"] = response.swapaxes(-1, -2).squeeze()
    elif style.channel == "physical units":
        variables |= {"g_i": paths(gains), "tau": delays / (size * 15e3), "delta_f": 15e3}
        variables["doppler_hz"] = paths(dopplers * 15e3 / slots)
    else:
        variables |= {"chan_coef": paths(gains), "l_i": delays, "k_i": paths(dopplers)}
    if style.guard != "ideal":
        variables["padLen"] = PAD
    if style.cells != "full" and style.truth != "x":
        variables["data_grid"] = stored(mask * 1.0)
    if style.names_modulation:
        variables["M_mod"] = 2**qam.bits_per_symbol
    if style.unnormalised and style.modulation != "bpsk":
        bits = qammod_bits(qam.modulate(bits) * scale, style.modulation)
    if style.truth == "x":
        variables["X"] = stored(x * scale)
    elif style.truth == "bits":
        variables["tx_bits"] = bits[:, mask].ravel()
    decibels = style.snr_db + (np.array([-10, -5, 0, 5]) if style.noise == "sweep" else 0)
    levels = {"SNR_dB": decibels, "SNR": 10 ** (decibels / 10)}
    levels["sigma_2"] = scale**2 / levels["SNR"]
    if style.noise == "sweep":
        levels["iesn0"] = 2 + (style.container == "mat")
    only = {"variance": ["sigma_2"], "dB": ["SNR_dB"]}.get(style.noise, levels)
    variables |= {name: levels[name] for name in only}
    wrap = "frame" if style.guard.startswith("frame") else "slot"
    return Workspace(variables, bits, mask, y - through(pilot + 0 * x), taps, wrap)


def qammod_bits(symbols, modulation):
    """For symbols on odd integers: Gray codes that count I from the left, and Q from the top."""
    width = Qam(modulation).bits_per_symbol // 2
    top = 2**width - 1
    steps = np.rint(np.stack([top + symbols.real, top - symbols.imag], -1) / 2).astype(int)
    gray = steps ^ steps >> 1
    return (gray[..., None] >> np.arange(width)[::-1] & 1).reshape(*symbols.shape, -1)


def _channel(style, gains, delays, dopplers):
    """The response on the air, the taps that are left of it, and a function from x to y."""
    size, slots = style.grid
    blocks = np.arange(size * slots).reshape(1 if style.guard.startswith("frame") else slots, -1)
    width, pad = blocks.shape[1], 0 if style.guard == "ideal" else PAD
    start = pad if style.guard.endswith("cp") else 0
    clock = np.arange(len(blocks) * (width + pad))
    window = clock.reshape(len(blocks), -1)[:, start : start + width].ravel()
    time = clock // size * size if style.guard == "ideal" else clock - start
    lag = 0 if style.phase_at_reception else delays[:, None]
    tones = gains[..., None] * np.exp(2j * np.pi * dopplers[..., None] * (time - lag) / blocks.size)
    if style.channel == "fractional":
        ramp = np.exp(-2j * np.pi * np.fft.fftfreq(size)[:, None] * delays)
        response = np.fft.ifft(ramp, axis=0) @ tones
    else:
        response = (np.arange(delays.max() + 1)[:, None] == delays) @ tones
    taps = response[..., window]
    if style.guard.endswith("zp"):
        taps = taps * (blocks.ravel() % width >= np.arange(taps.shape[-2])[:, None])

    def through(x):
        sent = np.fft.ifft(x, axis=-2, norm="ortho").reshape(len(x), 1, *blocks.shape)
        received = sum(
            taps[..., each, :] * np.roll(sent, each, -1).reshape(len(x), 1, -1)
            for each in range(taps.shape[-2])
        )
        return np.fft.fft(received.reshape(len(x), -1, slots, size), axis=-2, norm="ortho")

    return response, taps, through


def save(variables, container, folder):
    path = folder / f"workspace.{container}"
    if container == "mat":
        savemat(path, variables)
    elif container == "npz":
        np.savez(path, **variables)
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    return path
