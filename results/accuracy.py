"""The tables of error rates."""

from collections.abc import Callable

from otfs_bench._plots.curves import is_firm
from otfs_bench._plots.looks import modulation_words
from otfs_bench._report import Row

from .tables import Drawer, Read, detector, grid, markdown, number, one, pivot, rate

_LLR_RUNS = {
    "llr-16qam": "16-QAM, 4 paths",
    "llr-16qam-8-paths": "16-QAM, 8 paths",
    "llr-qpsk": "QPSK, 4 paths",
    "llr-64qam": "64-QAM, 4 paths",
    "llr-256qam": "256-QAM, 4 paths",
    "llr-matrix": "16-QAM, OTSM as a matrix",
}


def _snr(row: Row) -> str:
    return f"{row['snr_db']:g} dB"


def _name(row: Row) -> str:
    return detector(row["detector"])


def _with_ratio(found: list[Row]) -> str:
    (row,) = found
    is_compared = row["vs_ep"] is not None and row["detector"] != "ep" and is_firm(row)
    return rate(row) + (f" ({row['vs_ep']:.2f})" if is_compared else "")


def _against_ep(found: list[Row]) -> str:
    return " / ".join(
        number(one(found, detector=name)["bit_errors"]) for name in ("vamp-gnn", "ep")
    )


def _errors_and_frames(found: list[Row]) -> str:
    bits, frames = (sum(row[key] for row in found) for key in ("bit_errors", "frame_errors"))
    return number(bits) + f" in {frames:,}" * bool(bits)


def _by_detector(run: str, corner: str, label: Callable[[Row], str]) -> Drawer:
    """Each detector's BER, and in brackets its errors over EP's."""
    return lambda read: pivot(
        read(run).rows("ber"), [corner], lambda row: [label(row)], _name, _with_ratio
    )


def table_i(read: Read) -> str:
    kinds = {"true waveform": "true", "truncated model": "truncated", "published": "published"}
    return pivot(
        [
            row | {"column": f"{row['paths']} paths, {kind}", "cell": row[key] or ""}
            for row in read("paper").rows("table_i")
            for key, kind in kinds.items()
        ],
        ["Detector"],
        lambda row: [f"`{row['detector']}`"],
        lambda row: row["column"],
        lambda found: str(found[0]["cell"]).partition(" (")[0],
    )


def learning(read: Read) -> str:
    rows, lines = read("learning").rows("ber"), []
    for row in rows:
        if row["detector"].startswith("vamp-gnn"):
            name, paths = row["detector"], row["paths"]
            off = one(rows, detector=name.replace("vamp-gnn", "vamp"), paths=paths)
            lines.append(
                (
                    "fixed" if name.endswith("fixed") else "adaptive",
                    paths,
                    rate(off),
                    rate(row),
                    f"{1 - row['bit_errors'] / off['bit_errors']:.0%}",
                    number(row["vs_ep"], 2),
                )
            )
    header = ("Effort", "Paths", "GNN off", "GNN on", "Errors removed", "Errors over EP's")
    return markdown(header, lines)


def profiles(read: Read) -> str:
    return pivot(
        [
            row
            for run in ("profiles", "profiles-qpsk", "profiles-64qam")
            for row in read(run).rows("ber")
        ],
        ["Profile"],
        lambda row: [f"`{row['profile']}`"],
        lambda row: f"{modulation_words(row['modulation'])}, {_snr(row)}",
        _against_ep,
    )


def path_counts(read: Read) -> str:
    rows = read("path-counts").rows("ber")
    return pivot(rows, ["Paths"], lambda row: [row["paths"]], _snr, _against_ep)


def grids(read: Read) -> str:
    return pivot(
        read("small-grids").rows("ber") + read("large-grid").rows("ber"),
        ["Grid", "SNR", "Frames"],
        lambda row: [grid(row), _snr(row), number(row["frames"])],
        lambda row: f"{row['paths']} paths",
        _against_ep,
    )


def hard_frames(read: Read) -> str:
    return pivot(
        read("hard-frames").rows("ber"),
        ["Profile", "SNR"],
        lambda row: [f"`{row['profile']}`", _snr(row)],
        _name,
        _errors_and_frames,
    )


def tiny_grid(read: Read) -> str:
    rows = read("tiny-grid").rows("ber")
    return pivot(rows, ["SNR"], lambda row: [_snr(row)], _name, _errors_and_frames)


def curves(read: Read) -> str:
    return pivot(
        read("3gpp-curves").rows("ber"),
        ["SNR", "Frames"],
        lambda row: [_snr(row), number(row["frames"])],
        _name,
        _with_ratio,
    )


def dense_curves(read: Read) -> str:
    return pivot(
        read("256qam").rows("ber"),
        ["Profile", "SNR"],
        lambda row: [f"`{row['profile']}`", _snr(row)],
        _name,
        _with_ratio,
    )


def llrs(read: Read) -> str:
    def extremes(found: list[Row]) -> str:
        ratios = [row["ratio"] for row in found if row["ratio"] is not None]
        return f"{min(ratios):.2f}–{max(ratios):.2f}"

    return pivot(
        [
            row | {"link": f"{link}, {_snr(row)}"}
            for run, link in _LLR_RUNS.items()
            for row in read(run).rows("calibration")
        ],
        ["Link"],
        lambda row: [row["link"]],
        lambda row: "Fixed effort" if row["detector"].endswith("fixed") else "Adaptive effort",
        extremes,
    )


def soft_input(read: Read) -> str:
    return pivot(
        read("soft-input").rows("soft_input"),
        ["SNR", "Blocks"],
        lambda row: [_snr(row), number(row["blocks"])],
        lambda row: f"Pass {row['passes']}" if row["passes"] else "No feedback",
        lambda found: number(found[0]["block_errors"]),
    )


def tuning(read: Read) -> str:
    """Each cell has the BER, and its ratio to that of the shipped model with all its iterations."""
    rows = read("tuning").rows("tuning")
    most = max(row["iterations"] for row in rows)

    def cell(found: list[Row]) -> str:
        (row,) = found
        same = {key: row[key] for key in ("profile", "snr_db")}
        shipped = one(rows, detector="shipped", iterations=most, **same)
        return f"{rate(row)} ({row['bit_errors'] / shipped['bit_errors']:.2f})"

    return pivot(
        rows,
        ["Channels", "Iterations"],
        lambda row: [f"`{row['profile'].removesuffix('.npz')}`", row["iterations"]],
        lambda row: f"{row['detector'].capitalize()}, {_snr(row)}",
        cell,
    )


def delays_between_samples(read: Read) -> str:
    return pivot(
        read("delays-between-samples").rows("printed"),
        ["Delay spread", "km/h", "`max_delay`"],
        lambda row: [row["delay spread"], row["km/h"], row["max_delay"]],
        lambda row: f"{row['SNR (dB)']} dB",
        lambda found: f"{rate(found[0])} ({found[0]['BER, pilots only']})".replace("e-0", "e-"),
    )


def parity(read: Read) -> str:
    lines = [
        (
            f"`{row['model']}`",
            f"`{row['backend']}`, {row['precision']}, {row['effort']}",
            f"{row['differing']:,} of {row['bits']:,}",
            f"{row['candidate_errors'] / row['reference_errors'] - 1:+.2%}"
            + ("" if row["passed"] else " (fails)"),
        )
        for row in read("parity").rows("parity")
    ]
    header = ("Model", "Back end and effort", "Bits that differ", "Change in errors")
    return markdown(header, lines, labels=2)


TABLES: dict[str, Drawer] = {
    "table-i": table_i,
    "learning": learning,
    "3gpp-curves": curves,
    "3gpp-profiles": _by_detector("3gpp-profiles", "Profile", lambda row: f"`{row['profile']}`"),
    "guards": _by_detector("guards", "Guard", lambda row: f"`{row['guard']}`"),
    "antennas": _by_detector("antennas", "Antennas", lambda row: str(row["antennas"])),
    "matrices": _by_detector(
        "matrices",
        "Waveform and streams",
        lambda row: f"{row['waveform'].upper()}, {row['streams']}",
    ),
    "profiles": profiles,
    "256qam": dense_curves,
    "path-counts": path_counts,
    "grids": grids,
    "hard-frames": hard_frames,
    "tiny-grid": tiny_grid,
    "llrs": llrs,
    "soft-input": soft_input,
    "tuning": tuning,
    "delays-between-samples": delays_between_samples,
    "parity": parity,
}
