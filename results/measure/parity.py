"""`otfs-deploy parity` for both families on the CPU's back ends."""

import argparse
import tempfile
from pathlib import Path

from otfs_bench import Report, Table
from otfs_bench._report import Row
from otfs_deploy._export import export
from otfs_deploy._verify import check_parity


def _rows(name: str, frames: int, folder: str) -> list[Row]:
    halved = str(Path(folder, f"{name}-fp16.onnx"))
    export(name, halved, precision="fp16")
    rows = []
    for model, backend in ((name, "native"), (name, "onnxruntime"), (halved, "onnxruntime")):
        result = check_parity(model, backend, frames=frames)
        rows += [
            {"model": name, "backend": backend, "passed": not each.failures}
            | {
                key: value
                for key, value in vars(each).items()
                if key not in ("adaptive", "by_batch")
            }
            for each in (result, result.adaptive)
            if each
        ]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, required=True)
    parser.add_argument("--json", required=True)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        names = ("vamp-gnn-16qam", "amp-gnn-16qam")
        rows = [row for name in names for row in _rows(name, given.frames, folder)]
    Report([Table("parity", "Parity with torch", rows)], seed=0).write_json(given.json)


if __name__ == "__main__":
    main()
