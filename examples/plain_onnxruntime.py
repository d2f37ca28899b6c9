"""Run an exported model with NumPy and ONNX Runtime alone.

python plain_onnxruntime.py MODEL.onnx
"""

import sys

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
shapes = {each.name: each.shape[1:] for each in session.get_inputs() + session.get_outputs()}
n, m, width = shapes["llr"]

# QAM with TS 38.211 labels: even bits on I, odd bits on Q.
rng = np.random.default_rng(0)
bits = rng.integers(0, 2, (n, m, width))
signs, axes = (1 - 2 * bits).reshape(n, m, -1, 2), 0
for place in range(width // 2):
    axes = signs[:, :, -1 - place] * (2**place - axes)
samples = np.fft.ifft(axes @ [1, 1j] / np.sqrt(2 * (2**width - 1) / 3), axis=0, norm="ortho")

# The path arrays have a fixed length. A zero gain is no path.
gains, delays, dopplers = (np.zeros(shapes["delays"], kind) for kind in ("c8", "i4", "f4"))
gains[:2], delays[:2], dopplers[:2] = [0.9, 0.4j], [0, 3], [1.3, -0.6]
noise_var = 1e-3
received = rng.normal(scale=np.sqrt(noise_var / 2), size=(n * m, 2)) @ [1, 1j]
for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
    phase = np.exp(2j * np.pi * doppler * (np.arange(n * m) - delay) / (n * m))
    received += gain * phase * np.roll(samples.ravel(), delay)
y = np.fft.fft(received.reshape(n, m), axis=0, norm="ortho")

inputs = {
    "y": np.stack([y.real, y.imag], -1).astype(np.float32),
    "gains": np.stack([gains.real, gains.imag], -1),
    "delays": delays,
    "dopplers": dopplers,
    "noise_var": np.array(noise_var, np.float32),
    "mask": np.ones((n, m), np.float32),
}
llr, symbols = session.run(["llr", "symbols"], {name: each[None] for name, each in inputs.items()})
print(f"{((llr[0] < 0) != bits).sum()} bit errors in {bits.size}")
