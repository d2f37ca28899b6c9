"""The frame on the air: a preamble, and a guarded grid with an embedded pilot."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, finite
from ..._errors import OtfsError, check_choice, check_count, check_number
from ..._signal import GUARDS, Guard, Qam, check_grid
from .ldpc import LdpcCode, message_bits_for

# The signs of neighbouring segments multiply to a Barker code, so the preamble matches itself at
# one shift only, and a steady tone matches it poorly.
PREAMBLE_SIGNS = (1, 1, 1, -1)
_PREAMBLE_LENGTHS = (48, 2048)
# The search for a preamble takes memory as the square of the delay spread, and 2 GB at this limit.
_LONGEST_DELAY = 2047
_CODE_RATES, _SHORTEST_MESSAGE = (0.33, 0.84), 24  # 1/3 to 5/6, however they are rounded


@dataclass(frozen=True, kw_only=True)
class FrameFormat:
    """What a `Transmitter` and a `Receiver` must agree on.

    By default the pilot sits at Doppler bin 0 and delay bin `max_delay`. Delay bins 0 to
    2·`max_delay` then carry no data at any Doppler, so data never overlaps the pilot's echoes.
    Lengths and delays count symbols, which are samples unless `samples_per_symbol` is above 1.

    Attributes:
        modulation: "bpsk", "qpsk", "16qam", "64qam" or "256qam".
        delay_bins: M.
        doppler_bins: N, at least 4.
        max_delay: the longest delay spread that the guards are sized for. It is below M/2, and
            at most 2,047.
        cyclic_prefix: the length of `guard`, at least `max_delay`, which None also means.
        pilot_db: the pilot's energy over that of a data symbol.
        sample_rate: of the transmitter's samples, in Hz.
        guard: "frame-cp", "slot-cp", "frame-zp" or "slot-zp", as in `Guard`. The zeros of
            "slot-zp" are the grid's last delay bins, and may hold the pilot.
        pilot_delay: the pilot's delay bin. None puts its guard at the start of the grid.
        pilot_doppler: the pilot's Doppler bin.
        pilot_guard: the empty delay bins to each side of the pilot, or (before, after). They wrap
            around the grid. None is `max_delay`.
        doppler_guard: the empty Doppler bins to each side of the pilot. None is all of them, which
            gives the best estimate.
        custom_preamble: 48 to 2,048 complex symbols to send in place of the usual chirps, on the
            scale of the data.
        samples_per_symbol: above 1, symbols are shaped with a root-raised-cosine pulse.
        rolloff: of that pulse.
        code_rate: from 1/3 to 5/6, for the LDPC code of 5G. None is no code.
    """

    modulation: str = "16qam"
    delay_bins: int = 64
    doppler_bins: int = 16
    max_delay: int = 8
    cyclic_prefix: int | None = None
    pilot_db: float = 25.0
    sample_rate: float = 1.92e6
    guard: str = "frame-cp"
    pilot_delay: int | None = None
    pilot_doppler: int = 0
    pilot_guard: int | tuple[int, int] | None = None
    doppler_guard: int | None = None
    custom_preamble: ArrayLike | None = dataclasses.field(default=None, repr=False)
    samples_per_symbol: int = 1
    rolloff: float = 0.25
    code_rate: float | None = None

    def __post_init__(self) -> None:
        Qam(self.modulation)
        check_grid(self.delay_bins, self.doppler_bins)
        if self.doppler_bins < 4:
            raise OtfsError("doppler_bins (N): channel estimation needs at least 4")
        check_count("max_delay", self.max_delay, 0, min(self.delay_bins // 2 - 1, _LONGEST_DELAY))
        check_count("cyclic_prefix", self.prefix_length, self.max_delay, self.delay_bins)
        check_number("pilot_db", self.pilot_db, 10, 60)
        check_number("sample_rate", self.sample_rate, 1e-3, 1e12)
        check_choice("guard", self.guard, GUARDS)
        check_count("samples_per_symbol", self.samples_per_symbol, 1, 64)
        check_number("rolloff", self.rolloff, 0.05, 1)
        self._check_pilot()
        if self.code_rate is not None:
            self._check_code()
        if self.custom_preamble is not None:
            object.__setattr__(self, "custom_preamble", _check_preamble(self.custom_preamble))

    def _check_code(self) -> None:
        check_number("code_rate", self.code_rate, *_CODE_RATES)
        object.__setattr__(self, "code_rate", float(self.code_rate or 0))
        if self.bits_per_frame < _SHORTEST_MESSAGE:
            raise OtfsError(
                f"code_rate: a frame of {self._coded_bits} bits is too small for a code and its "
                "CRC; use a larger grid, modulation or rate"
            )

    def _check_pilot(self) -> None:
        if isinstance(sides := self.pilot_guard, tuple | list):
            if len(sides) != 2:
                raise OtfsError(f"pilot_guard: must be one number or two, got {sides!r}")
            object.__setattr__(self, "pilot_guard", tuple(sides))
        for side in self._pilot_sides:
            check_count("pilot_guard", side, 0, self.delay_bins - 1)
        check_count("pilot_delay", self._pilot_column, 0, self.delay_bins - 1)
        check_count("pilot_doppler", self.pilot_doppler, 0, self.doppler_bins - 1)
        if self.doppler_guard is not None:
            check_count("doppler_guard", self.doppler_guard, 0, self.doppler_bins)
        if not self.data_mask.any():
            raise OtfsError("pilot_guard and guard: leave no room for data")

    @property
    def prefix_length(self) -> int:
        """The length of `guard`."""
        return self.max_delay if self.cyclic_prefix is None else self.cyclic_prefix

    @property
    def data_mask(self) -> Array:
        """bool [N, M], true at data. Bits fill these positions row by row."""
        (before, after), size, slots = self._pilot_sides, self.delay_bins, self.doppler_bins
        reach = slots if self.doppler_guard is None else self.doppler_guard
        rows = (self.pilot_doppler + np.arange(-reach, reach + 1)) % slots
        columns = (self._pilot_column + np.arange(-before, after + 1)) % size
        mask = self._guard.data_mask((size, slots))
        mask[np.ix_(rows, columns)] = False
        return mask

    @property
    def pilots(self) -> Array:
        """complex [N, M]: the pilot, and zero elsewhere."""
        grid = np.zeros((self.doppler_bins, self.delay_bins), complex)
        grid[self.pilot_doppler, self._pilot_column] = 10 ** (self.pilot_db / 20)
        return grid

    @property
    def segment_length(self) -> int:
        """Of the usual preamble's chirp."""
        return max(32, 2 << self.max_delay.bit_length())

    @property
    def preamble(self) -> Array:
        """`custom_preamble`, or four signed copies of a chirp of over twice the delay spread."""
        if self.custom_preamble is not None:
            return np.array(self.custom_preamble)
        length = self.segment_length
        return np.kron(PREAMBLE_SIGNS, np.exp(1j * np.pi * np.arange(length) ** 2 / length))

    @property
    def bits_per_frame(self) -> int:
        """The payload. With a code, that is the message, without its CRC and parity."""
        if self.code_rate is None:
            return self._coded_bits
        return message_bits_for(self._coded_bits, self.code_rate)

    @property
    def _coded_bits(self) -> int:
        return int(self.data_mask.sum()) * Qam(self.modulation).bits_per_symbol

    @property
    def _code(self) -> LdpcCode | None:
        if self.code_rate is None:
            return None
        width = Qam(self.modulation).bits_per_symbol
        return _cached_code(self.bits_per_frame, self._coded_bits, width, self.code_rate)

    @property
    def samples_per_frame(self) -> int:
        """With the preamble and the guards."""
        guards = {"slot-cp": self.doppler_bins, "slot-zp": 0}.get(self.guard, 1)
        body = self.delay_bins * self.doppler_bins + guards * self.prefix_length
        return (self._preamble_length + body) * self.samples_per_symbol

    @property
    def _preamble_length(self) -> int:
        if self.custom_preamble is not None:
            return np.size(self.custom_preamble)
        return len(PREAMBLE_SIGNS) * self.segment_length

    @property
    def _guard(self) -> Guard:
        return Guard(self.guard, self.prefix_length)

    @property
    def _pilot_sides(self) -> tuple[int, int]:
        sides = self.max_delay if self.pilot_guard is None else self.pilot_guard
        return sides if isinstance(sides, tuple) else (sides, sides)

    @property
    def _pilot_column(self) -> int:
        return self._pilot_sides[0] if self.pilot_delay is None else self.pilot_delay

    @property
    def _is_plain(self) -> bool:
        """Whether it has the usual preamble, guard and pilot, at one sample per symbol."""
        return (
            (self.guard, self.samples_per_symbol, self.pilot_doppler) == ("frame-cp", 1, 0)
            and self._pilot_sides == (self._pilot_column,) * 2 == (self.max_delay,) * 2
            and self.custom_preamble is None
            and (self.doppler_guard is None or 2 * self.doppler_guard + 1 >= self.doppler_bins)
        )


_cached_code = functools.lru_cache(8)(LdpcCode)


def _check_preamble(values: ArrayLike) -> tuple[complex, ...]:
    array, (least, most) = finite("custom_preamble", values, allow_complex=True), _PREAMBLE_LENGTHS
    if array.squeeze().ndim != 1 or not least <= array.size <= most:
        raise OtfsError(
            f"custom_preamble: must be a vector of {least} to {most} symbols, got shape "
            f"{list(array.shape)}"
        )
    power = float(np.mean(abs(array.astype(complex)) ** 2))
    if not 0.01 <= power <= 100:
        raise OtfsError(
            f"custom_preamble: its mean power must be within 20 dB of the data's 1, got {power:.3g}"
        )
    return tuple(array.ravel().astype(complex).tolist())


def check_format(frame_format: object) -> FrameFormat:
    """`frame_format` itself, or the default for None."""
    if frame_format is None:
        return FrameFormat()
    if not isinstance(frame_format, FrameFormat):
        raise OtfsError(f"frame_format: must be a FrameFormat, got {type(frame_format).__name__}")
    return frame_format
