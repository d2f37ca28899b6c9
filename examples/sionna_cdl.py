"""Save channels from Sionna's CDL-C model as a file for `--data`. It needs
`pip install sionna-no-rt`.

    python sionna_cdl.py cdl.npz [CHANNELS]
    otfs-deploy train -o cdl.safetensors --init vamp-gnn-16qam --data cdl.npz
"""

import sys

import numpy as np
import sionna.phy
from sionna.phy.channel import cir_to_time_channel
from sionna.phy.channel.tr38901 import CDL, Antenna

from otfs_runtime import Guard, TapChannel, to_samples

M, N = 32, 16
CARRIER, SAMPLE_RATE = 4e9, M * 60e3
FIRST_LAG, LAST_LAG = -3, 8  # the paths span five samples, and the rest is the sinc pulse's tails

sionna.phy.config.seed = 0
antenna = Antenna("single", "V", "omni", CARRIER, device="cpu")
cdl = CDL("C", 300e-9, CARRIER, antenna, antenna, min_speed=30, max_speed=140, device="cpu")
guard = Guard("slot-cp", LAST_LAG - FIRST_LAG)
length = len(to_samples(np.zeros((N, M)), guard))  # of a frame on the air

channels = []
for _ in range(int(sys.argv[2]) if len(sys.argv) > 2 else 500):
    gains, delays = cdl(1, length, SAMPLE_RATE)
    h_time = cir_to_time_channel(SAMPLE_RATE, gains, delays, FIRST_LAG, LAST_LAG)
    channels.append(TapChannel.from_sionna(h_time.numpy(), (M, N), guard))

taps = np.concatenate([each.taps for each in channels])
np.savez(sys.argv[1], taps=taps, wrap=guard.wrap, M=M, N=N)
print(f"wrote {sys.argv[1]}: taps {list(taps.shape)}")
