"""The largest frames and channels. runtime/kernel/kernel.h repeats these."""

from .._errors import OtfsError, check_count

MAX_DELAY_BINS = 16384
MAX_DOPPLER_BINS = 256
MAX_SYMBOLS = 524288
MAX_PATHS = 64
MAX_ANTENNAS = 8
MAX_TAP_VALUES = 1 << 25  # antennas × taps × symbols, in one frame
MAX_MATRIX_VALUES = 1 << 25  # that one frame's matrix stores
MAX_STREAMS = 16


def check_grid(delay_bins: int, doppler_bins: int) -> None:
    check_count("delay_bins (M)", delay_bins, 2, MAX_DELAY_BINS)
    check_count("doppler_bins (N)", doppler_bins, 2, MAX_DOPPLER_BINS)
    if delay_bins * doppler_bins > MAX_SYMBOLS:
        raise OtfsError(
            f"grid: {delay_bins}x{doppler_bins} is past the limit of {MAX_SYMBOLS} symbols a frame"
        )


def as_grid(grid: object) -> tuple[int, int]:
    """A checked pair (M, N)."""
    if not isinstance(grid, tuple | list) or len(grid) != 2:
        raise OtfsError(f"grid: must be a pair (M, N), got {grid!r}")
    check_grid(*grid)
    return int(grid[0]), int(grid[1])


def check_matrix_size(rows: int, columns: int, nonzeros: int | None) -> None:
    """`nonzeros` is None for a dense matrix."""
    if not (0 < rows <= MAX_SYMBOLS and 0 < columns <= MAX_SYMBOLS):
        raise OtfsError(f"h: is {rows} by {columns}, and each side must be from 1 to {MAX_SYMBOLS}")
    stored = rows * columns if nonzeros is None else nonzeros
    if stored > MAX_MATRIX_VALUES:
        advice = "; give it as a sparse matrix" * (nonzeros is None)
        raise OtfsError(f"h: holds {stored} values, past the limit of {MAX_MATRIX_VALUES}{advice}")
