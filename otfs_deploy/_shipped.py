"""The checkpoints and recipes inside the package."""

from pathlib import Path

from otfs_runtime.internal import StrPath, locate

FOLDER = Path(__file__).with_name("shipped")
LEARNED_BASELINES = ("gnn", "amp-gnn-paper", "amp-gnn-v1", "amp-gnn-v2")
_BASELINE_NAMES = [f"{name}-{each}" for name in LEARNED_BASELINES for each in ("qpsk", "16qam")]


def find(source: StrPath, suffix: str) -> Path:
    """The file for a shipped model's or learned baseline's name, or for a path."""
    if source in _BASELINE_NAMES:
        return FOLDER / "baselines" / f"{source}{suffix}"
    return locate(source, FOLDER, suffix)
