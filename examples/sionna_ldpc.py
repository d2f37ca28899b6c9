"""A coded link: Sionna's 5G LDPC decoder on our LLRs. It needs `pip install sionna-no-rt`."""

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from otfs_runtime import Detector, Link, Qam

frames, noise_var = 20, 10 ** (-18 / 10)
rng = np.random.default_rng(0)
encoder = LDPC5GEncoder(k=2048, n=16 * 64 * 4, num_bits_per_symbol=4, device="cpu")
message = rng.integers(0, 2, (frames, encoder.k))
coded = encoder(torch.tensor(message, dtype=torch.float32)).numpy().reshape(frames, 16, 64, 4)

channel = Link(paths=8).draw_channel(frames, rng)
y = channel.apply(Qam("16qam").modulate(coded))
y += rng.normal(scale=np.sqrt(noise_var / 2), size=(*y.shape, 2)) @ [1, 1j]
result = Detector.load("vamp-gnn-16qam").detect(y, channel, noise_var)

# The labels are Sionna's already. Its LLRs are ln P(1)/P(0), so the sign turns.
logits = torch.from_numpy(-result.llr).reshape(frames, -1)
decoded = LDPC5GDecoder(encoder, device="cpu")(logits).numpy()
print(f"before decoding: {(result.bits != coded).sum()} bit errors")
print(f"after decoding: {(decoded != message).sum()} bit errors")
