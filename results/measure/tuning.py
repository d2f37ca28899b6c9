"""Tuned models against the shipped one, on held-out channels unlike those of its training."""

import argparse
import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from otfs_bench import Point, Report, Table, sweep
from otfs_bench._report import Row
from otfs_deploy import load_recipe, train
from otfs_deploy._catalog import open_detector
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._torch_backend import respecify
from otfs_deploy._training.data import file_links

SHIPPED = "vamp-gnn-16qam"


def write_cdl(path: Path) -> None:
    subprocess.run([sys.executable, "examples/sionna_cdl.py", path], check=True)


def write_underwater(path: Path) -> None:
    """Six arrivals over nearly a whole slot, which fade by 10 dB across it. Each has a Doppler of
    its own, as under a moving surface."""
    rng, shape = np.random.default_rng(0), (5000, 6)
    delays = np.sort(rng.random((shape[0], 30)).argsort()[:, : shape[1]])
    delays -= delays[:, :1]
    gains = 10 ** (-delays / 60) * (rng.normal(size=(*shape, 2)) @ [1, 1j])
    np.savez(path, gains=gains, delays=delays, dopplers=rng.normal(0, 2, shape), M=32, N=16)


def compare(data: Path, iterations: int, snr_db: list[float], frames: int) -> list[Row]:
    recipe = load_recipe(model={"iterations": iterations}, init=SHIPPED, data=data)
    cut, tuned = (data.with_suffix(f".{k}-{iterations}.safetensors") for k in ("shipped", "tuned"))
    Checkpoint(respecify(Checkpoint.load(SHIPPED).model, recipe.model), recipe, 0).save(cut)
    train(recipe, tuned)
    names = {f"{cut}@native-fixed": "shipped", f"{tuned}@native-fixed": "tuned"}
    held_out = file_links(recipe)[1]
    links = [dataclasses.replace(held_out, snr_db=each) for each in snr_db]
    points = [Point(link, dict.fromkeys(names, frames), frames) for link in links]
    return [
        row | {"detector": names[row["detector"]], "iterations": iterations, "steps": recipe.steps}
        for row in sweep(points, open_detector, workers=1)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, nargs="+", required=True)
    parser.add_argument("--snr-db", type=float, nargs="+", required=True)
    parser.add_argument("--frames", type=int, required=True)
    parser.add_argument("--json", required=True)
    parser.add_argument("--folder", help="Keeps the files, so that a killed run resumes.")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name, write in (("underwater", write_underwater), ("cdl", write_cdl)):
            if not (data := Path(given.folder or scratch, f"{name}.npz")).exists():
                write(data)
            for iterations in given.iterations:
                rows += compare(data, iterations, given.snr_db, given.frames)
    Report([Table("tuning", "Errors on held-out channels", rows)], seed=0).write_json(given.json)


if __name__ == "__main__":
    main()
