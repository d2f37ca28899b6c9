"""Sum up a stream's frames, and say whether their bits can be trusted."""

from dataclasses import dataclass

from .._signal import expected_errors
from .frame import ReceivedFrame

_HOPELESS_BER = 0.2
_HARMLESS_LAG = 0.25  # seconds. A search for the format takes less, and radios buffer as much.


@dataclass
class StreamSummary:
    frames: int = 0
    damaged: int = 0
    doubted: int = 0
    coded: int = 0
    shed: int = 0
    _snr_db: float = 0.0
    _claimed_ber: float = 0.0

    def add(self, frame: ReceivedFrame) -> None:
        self.frames += 1
        self.damaged += frame.damaged
        self.doubted += frame.doubt is not None
        self.coded += frame.crc_ok is not None
        self.shed += frame.shed > 0
        self._snr_db += frame.snr_db
        self._claimed_ber += expected_errors(frame.llr) / frame.llr.size

    @property
    def mean_snr_db(self) -> float:
        return self._snr_db / self.frames

    def shedding(self, dropped: int) -> str | None:
        """What keeping up cost, given `Receiver.dropped`."""
        if not (self.shed or dropped):
            return None
        return (
            f"to keep within its --delay-budget, the receiver read {self.shed} of {self.frames} "
            f"frames with less effort, and dropped {dropped} more. Give it a larger budget, "
            "more --threads, or a file"
        )

    @staticmethod
    def lagging(lag: float) -> str:
        """A clause for the summary, given `Receiver.worst_lag`."""
        return f", and fell up to {lag:.1f} s behind the air" * (lag > _HARMLESS_LAG)

    def problem(self, doubt: str | None) -> str | None:
        """What is wrong with the stream, given `Receiver.doubt`."""
        if doubt and self.doubted:
            return f"{self.doubted} of {self.frames} frames do not fit the format or model: {doubt}"
        if doubt:
            return f"{'some' if self.frames else 'the'} frames could not be read: {doubt}"
        if 2 * self.damaged > self.coded > 0:
            return (
                f"{self.damaged} of {self.frames} frames fail their CRC. Likely cause: the "
                "sender's --code-rate is another, or the signal is too weak for it"
            )
        ber = self._claimed_ber / max(self.frames, 1)
        if 2 * self.damaged <= self.frames and (self.coded or ber <= _HOPELESS_BER):
            return None
        return (
            f"the frames fit poorly, and their LLRs claim a BER of {ber:.2g}. Likely cause: a very "
            "weak signal, lost samples, a compressing amplifier, a delay spread beyond "
            "--max-delay, or another --modulation, --grid, --pilot-db or --carrier-offset"
        )
