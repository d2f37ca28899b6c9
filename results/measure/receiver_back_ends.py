"""The receiver's BER with each kind of detector, on the same recordings."""

import argparse
import time

from otfs_bench import Report, Table
from otfs_bench._air import SimulatedAir
from otfs_bench._report import Row
from otfs_runtime import Detector, FrameFormat, Link, Receiver
from otfs_runtime.internal import load_for

_LINKS = {
    "paper": Link(),
    "eva": Link(profile="eva", speed_kmh=500),
    "etu": Link(profile="etu", speed_kmh=300),
}


def _row(air: SimulatedAir, detector: Detector) -> Row:
    begun = time.perf_counter()
    frames = list(Receiver(air.frame_format, detector).receive(air.samples))
    rate = len(air.samples) / (time.perf_counter() - begun) / 1e6
    marked = sum(frame.doubt is not None for frame in frames)
    return {"ber": air.errors(frames) / air.bits.size, "MS/s": rate, "marked": marked}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, required=True)
    parser.add_argument("--json", required=True)
    given, usual = parser.parse_args(), FrameFormat()
    detectors = {
        "`native`": load_for(usual),
        "`native`, fixed effort": load_for(usual, effort="fixed"),
        "`onnxruntime`": load_for(usual, None, "onnxruntime"),
        "`onnxruntime`, a graph of 8 paths": Detector.load(backend="onnxruntime"),
        "`amp-gnn` on `native`": load_for(usual, "amp-gnn-16qam"),
    }
    rows: list[Row] = []
    for channel, link in _LINKS.items():
        air = SimulatedAir(usual, link, given.frames, seed=0, progress=False)
        rows += [
            {"channel": channel, "detector": name} | _row(air, each)
            for name, each in detectors.items()
        ]
    Report([Table("back ends", "The receiver", rows)], seed=0).write_json(given.json)


if __name__ == "__main__":
    main()
