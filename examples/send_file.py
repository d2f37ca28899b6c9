"""Send a file over a simulated fast-moving channel, and record it as SigMF.

python send_file.py FILE RECORDING.sigmf-meta
"""

import struct
import sys
import zlib
from pathlib import Path

import numpy as np

from otfs_runtime import FrameFormat, Transmitter, write_recording

content, layout = Path(sys.argv[1]).read_bytes(), FrameFormat(modulation="qpsk")

# A frame holds its offset, the file's size, a piece of the file, and a CRC over all three.
room = layout.bits_per_frame // 8 - 12
packets = [
    struct.pack(f"<II{room}s", offset, len(content), content[offset : offset + room])
    for offset in range(0, max(len(content), 1), room)
]
payload = b"".join(packet + struct.pack("<I", zlib.crc32(packet)) for packet in packets)
sent = Transmitter(layout).transmit(np.unpackbits(np.frombuffer(payload, np.uint8)))

# Three echoes, each with a Doppler that includes a 6 kHz carrier offset, and noise at 20 dB.
rng, sent = np.random.default_rng(0), np.pad(sent, 777)
seconds = np.arange(len(sent)) / layout.sample_rate
received = rng.normal(scale=0.07, size=(len(sent), 2)) @ [1, 1j]
for gain, delay, doppler_hz in [(0.8, 0, 8500), (0.5j, 3, 3100), (-0.3, 7, 6900)]:
    received += gain * np.exp(2j * np.pi * doppler_hz * seconds) * np.roll(sent, delay)
write_recording(sys.argv[2], received, layout)
print(f"recorded {len(packets)} frames")
