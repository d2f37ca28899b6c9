"""The tables of times and operation counts."""

from otfs_bench._report import Row
from otfs_runtime._backends import COUNTS, STAGES

from .tables import Drawer, Read, detector, grid, markdown, number, one, pivot, where

_TIMES = {"Mean (µs)": "mean_us", "Median": "median_us", "p99.9": "p99.9_us", "Worst": "worst_us"}
_INSTRUCTION_SETS = {"avx512": "AVX-512", "avx2": "AVX2", "portable": "portable"}
_LOADS = ("latency", "latency-8-paths", "latency-14-db")
_ADAPTIVE, _FIXED = "vamp-gnn@native", "vamp-gnn@native-fixed"


def _backend(row: Row) -> str:
    name, _, instructions = row["backend"].removesuffix("-fixed").partition("-")
    return f"`{name}`" + (f", {_INSTRUCTION_SETS[instructions]}" if instructions else "")


def _load(row: Row) -> str:
    return f"{row['paths']} paths, {row['snr_db']:g} dB"


def _times(row: Row) -> list[str]:
    times = [number(row[key]) for key in _TIMES.values()]
    against_air = [row[key] / row["air_time_us"] for key in ("mean_us", "worst_us")]
    return [*times, *(number(share, 2) for share in against_air), number(row["calls"])]


_TIME_HEADER = (*_TIMES, "Mean / air", "Worst / air", "Calls")


def latency(read: Read) -> str:
    rows = read("latency").rows("latency")
    models = list(dict.fromkeys(detector(row["detector"]) for row in rows))
    rows.sort(key=lambda row: (models.index(detector(row["detector"])), row["mean_us"]))
    lines = [
        (detector(row["detector"]), _backend(row), *_times(row), number(row["peak_mb"]))
        for row in rows
    ]
    return markdown(("Detector", "Back end", *_TIME_HEADER, "Peak MB"), lines, labels=2)


def loads(read: Read) -> str:
    lines = [
        (_load(row), detector(row["detector"]), _backend(row), *_times(row))
        for run in _LOADS[1:]
        for row in read(run).rows("latency")
    ]
    return markdown(("Channel", "Detector", "Back end", *_TIME_HEADER), lines, labels=3)


def stages(read: Read) -> str:
    rows = read("latency").rows("stages")
    labelled = {
        detector(name) + ", AVX2" * ("avx2" in name): one(rows, detector=name)
        for name in (_ADAPTIVE, _FIXED, "vamp-gnn@native-avx2-fixed", "amp-gnn@native")
    }
    (labelled["The paper on an RTX 3090, as published"],) = (
        row for row in where(rows, paths=4) if "published" in row["detector"]
    )
    keys = (*STAGES, "total")
    lines = [
        (
            label,
            *(number(row[key]) for key in keys),
            f"{row['share of peak']:.0%} of {row['peak GFMA/s']:.0f}"
            if "peak GFMA/s" in row
            else "",
        )
        for label, row in labelled.items()
    ]
    names = [key[0].upper() + key[1:] for key in keys]
    return markdown(("Time per frame (µs)", *names, "Share of peak GFMA/s"), lines)


def work(read: Read) -> str:
    rows = [one(read(run).rows("stages"), detector=_ADAPTIVE) for run in _LOADS]
    lines = [
        (_load(row), *(number(row[key], 0 if key == "GNN nodes" else 1) for key in COUNTS))
        for row in rows
    ]
    return markdown(("Mean per frame", *(key[0].upper() + key[1:] for key in COUNTS)), lines)


def batches(read: Read) -> str:
    rows, lines = read("batches").rows("latency"), []
    for row in where(rows, threads=1):
        single, double = row["frames_per_s"], one(rows, detector=row["detector"], threads=2)
        rates = number(single), number(double["frames_per_s"])
        gain = number(double["frames_per_s"] / single, 2)
        lines.append((detector(row["detector"]), _backend(row), *rates, gain))
    header = ("Detector", "Back end", "Frames per second, one thread", "Two threads", "Ratio")
    return markdown(header, lines, labels=2)


def taps(read: Read) -> str:
    report, lines = read("taps"), []
    for row in where(report.rows("latency"), detector=_FIXED):
        link = {key: row[key] for key in ("wrap", "taps", "antennas")}
        adaptive = one(report.rows("latency"), detector=_ADAPTIVE, **link)
        memory = one(report.rows("stages"), detector=_ADAPTIVE, **link)["bytes a symbol"]
        lines.append((*link.values(), *map(number, (row["mean_us"], adaptive["mean_us"], memory))))
    header = ("Wrap", "Taps", "Antennas", "Fixed effort (µs)", "Adaptive (µs)", "Bytes per symbol")
    return markdown(header, sorted(lines, key=lambda line: (line[0], line[2], line[1])))


def grid_times(read: Read) -> str:
    report = read("grid-times")
    rows = report.rows("latency")

    def cell(found: list[Row]) -> str:
        (row,) = found
        if "ns_per_symbol" not in row:
            return number(row["bytes a symbol"])
        first = where(rows, detector=row["detector"])[0]["ns_per_symbol"]
        return f"{row['ns_per_symbol']:.0f} ({row['ns_per_symbol'] / first:.2f}×)"

    return pivot(
        rows + where(report.rows("stages"), detector=_ADAPTIVE),
        ["Grid"],
        lambda row: [grid(row)],
        lambda row: detector(row["detector"]) if "ns_per_symbol" in row else "Bytes per symbol",
        cell,
    )


def paper_operations(read: Read) -> str:
    columns = {
        "AMP": "AMP",
        "Aggregation": "aggregation",
        "MLP": "message MLP",
        "GRU, published": "GRU, published",
        "GRU, corrected": "GRU, corrected",
        "Update layer": "update layer",
        "Readout": "readout",
        "Total, published": "total, published",
        "Total, corrected": "total, corrected",
    }
    lines = [
        (row["paths"], *(number(row[key] / 1e6, 1) for key in columns.values()))
        for row in where(read("operations").rows("paper_flops"), detector="amp-gnn")
    ]
    return markdown(("Paths", *columns), lines)


def operations(read: Read) -> str:
    millions = {
        "Graph multiply-adds": "matrix multiply-adds",
        "Other arithmetic": "other arithmetic",
        "`native` multiply-adds, 4 paths": "native, P=4",
        "8 paths": "native, P=8",
    }
    lines = [
        (
            f"`{row['model']}`",
            number(row["nodes"]),
            *(f"{row[key] / 1e6:.1f} M" for key in millions.values()),
        )
        for row in read("operations").rows("graph")
    ]
    return markdown(("Model", "Graph nodes", *millions), lines)


def engines(read: Read) -> str:
    estimates = ("estimated ms for one frame", "estimated frames/s in batches")
    lines = [
        (
            row["model"],
            f"`{row['shaped for']}`",
            *(number(row[key]) for key in ("nodes", "layers", "scratch (MB)")),
            *(row[key] for key in estimates),
        )
        for row in read("engines").rows("engines")
    ]
    header = ("Graph", "`--target`", "Nodes", "Layers", "Scratch, MB")
    return markdown((*header, "Estimated ms for one frame", "Estimated frames/s"), lines, labels=2)


def neighbours(read: Read) -> str:
    lines = [
        (f"`{row['detector']}`", row["paths"], f"{row['measured']:.1f}", f"{row['published']:.1f}")
        for row in read("operations").rows("node_pairs")
    ]
    return markdown(("Graph", "Paths", "Neighbours on our channels", "Published"), lines)


def matrix_speed(read: Read) -> str:
    times = ("sparse_ms", "shared_ms", "dense_ms", "lmmse_ms", "added_mb")
    lines = [
        (
            grid(row),
            number(row["columns"]),
            number(row["nonzeros"]),
            *(number(row[k], 1) for k in times),
        )
        for row in read("matrix-speed").rows("matrix")
    ]
    header = ("Grid", "Columns", "Nonzeros", "Sparse H, ms", "16 frames on one H, ms")
    return markdown((*header, "Dense H, ms", "Dense LMMSE, ms", "Memory, MB"), lines)


TABLES: dict[str, Drawer] = {
    "matrix-speed": matrix_speed,
    "engines": engines,
    "latency": latency,
    "loads": loads,
    "stages": stages,
    "work": work,
    "batches": batches,
    "taps": taps,
    "grid-times": grid_times,
    "paper-operations": paper_operations,
    "operations": operations,
    "neighbours": neighbours,
}
