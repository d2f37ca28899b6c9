"""The layers of each kind of graph, in both of its forms."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from otfs_bench import Report
from otfs_bench._engines import engine_table
from otfs_deploy._export import export
from otfs_runtime import FrameFormat
from otfs_runtime.internal import TARGETS, open_graph

_GRAPHS: dict[str, tuple[str, dict[str, Any]]] = {
    "`vamp-gnn`, 8 paths": ("vamp-gnn-16qam", {}),
    "`vamp-gnn`, 12 taps": ("vamp-gnn-16qam", {"max_taps": 12}),
    "`vamp-gnn`, for the receiver": ("vamp-gnn-16qam", {"for_receiver": FrameFormat()}),
    "`amp-gnn`, 8 paths": ("amp-gnn-16qam", {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", required=True)
    given, files = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (model, options) in _GRAPHS.items():
            for target in TARGETS:
                export(model, path := Path(folder, "model.onnx"), target=target, **options)
                files[f"{name}@{target}"] = open_graph(path)
    table = engine_table(files)
    for row in table.rows:
        row["nodes"] = files[row["model"]].operators().total()
        row["model"] = row["model"].partition("@")[0]
    Report([table], seed=0).write_json(given.json)


if __name__ == "__main__":
    main()
