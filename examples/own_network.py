"""A network of your own, from training to a received file. It writes into the current folder.

python own_network.py [STEPS]
"""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import nn

import otfs_deploy
from otfs_runtime import ModelSpec

M, N, TAPS = 64, 16, 23  # the receiver's default grid, and the taps that it asks for
SPEC = ModelSpec(family="custom", modulation="qpsk", delay_bins=M, doppler_bins=N, max_taps=TAPS)


def times(a, b):
    """The product of complex values, which are pairs along the last axis."""
    (ar, ai), (br, bi) = a.unbind(-1), b.unbind(-1)
    return torch.stack([ar * br - ai * bi, ar * bi + ai * br], -1)


class Unfolded(nn.Module):
    """Gradient steps on |y − Hx|², each followed by a small learned denoiser."""

    def __init__(self, iterations=4):
        super().__init__()
        self.steps = nn.Parameter(torch.ones(iterations))
        self.denoiser = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 1))
        lags, samples = torch.arange(TAPS)[:, None], torch.arange(N * M)
        self.register_buffer("earlier", (samples - lags) % (N * M))
        self.register_buffer("later", (samples + lags) % (N * M) + lags * N * M)
        self.register_buffer("dft", torch.view_as_real(torch.fft.fft(torch.eye(N), norm="ortho")))

    def transform(self, x, sign):
        """From time to Doppler if `sign` is 1, and back if it is −1."""
        rows = x.reshape(-1, N, 2 * M)
        cos, sin = ((part @ rows).reshape(-1, N * M, 2) for part in self.dft.unbind(-1))
        return cos + sign * torch.stack([-sin[..., 1], sin[..., 0]], -1)

    def forward(self, y, taps, noise_var, mask):
        received, mask = self.transform(y, -1), mask.reshape(-1, N * M, 1)
        energy = taps.square().sum((1, 3)).mean(1)[:, None, None] + 1e-9
        x, conjugate = torch.zeros_like(received), taps * torch.tensor([1.0, -1.0])
        noise = (noise_var[:, None, None] / energy).sqrt() + x
        for step in self.steps:
            error = received - times(taps, self.transform(x, -1)[:, self.earlier]).sum(1)
            pull = times(conjugate, error[:, None]).flatten(1, 2)[:, self.later].sum(1)
            estimate = x + step * self.transform(pull, 1) / energy
            llr = 4 * estimate + self.denoiser(torch.stack([estimate, x, noise], -1))[..., 0]
            x = mask * torch.tanh(llr / 2) / 2**0.5
        return llr.reshape(-1, N, M, 2), x.reshape(-1, N, M, 2)


def command(line):
    subprocess.run([sys.executable, "-m", "otfs_deploy", *line.split()], check=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    network, steps = Unfolded(), int(sys.argv[1]) if sys.argv[1:] else 300
    recipe = otfs_deploy.Recipe(model=SPEC, steps=steps, learning_rate=0.02, snr_db=(6, 20))
    print("validation BER:", otfs_deploy.train(recipe, "mine.safetensors", model=network))

    otfs_deploy.export(network, "mine.onnx", spec=SPEC)
    if find_spec("tensorrt_rtx") or find_spec("tensorrt"):
        print("engine:", otfs_deploy.build("mine.onnx", "mine.engine"))
    print(otfs_deploy.parity("mine.onnx", frames=50))  # on a GPU, give mine.engine
    command("bench ber --detectors mine.onnx,lmmse --snr-db 12 --max-frames 20 --workers 1")

    Path("sent.bin").write_bytes(np.random.default_rng(0).bytes(2000))
    command("transmit sent.bin -o air.cf32 --modulation qpsk")
    air = np.fromfile("air.cf32", np.complex64)
    np.convolve(air, [1, 0, 0, 0, 0.5j]).astype(np.complex64).tofile("air.cf32")  # an echo
    command("receive air.cf32 --modulation qpsk --model mine.onnx --payload received.bin")
