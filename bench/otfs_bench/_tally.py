"""Error counts, and what they say about the BER."""

from dataclasses import astuple, dataclass

from scipy.special import gammaincinv

from otfs_runtime.internal import Array

from ._report import Row


@dataclass(frozen=True)
class Tally:
    frames: int = 0
    bits: int = 0
    frame_errors: int = 0
    bit_errors: int = 0
    squares: int = 0  # the sum over frames of each one's bit errors, squared

    @classmethod
    def of(cls, wrong: Array) -> "Tally":
        """From booleans [frames, ...] that mark wrong bits."""
        counts = wrong.reshape(len(wrong), -1).sum(1)
        return cls(
            len(wrong), wrong.size, int((counts > 0).sum()), int(counts.sum()), int(counts @ counts)
        )

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def interval(self) -> tuple[float, float]:
        """A 95% interval for the BER, with frames as the independent trials.

        A few bad channels make most errors, so the total is skewed. It is treated as a count of
        equal bursts with the same mean and variance, whose Poisson interval is known. With no
        errors the burst size is unknown, and the bound is for single errors.
        """
        if not self.bit_errors:
            return 0.0, 3 / self.bits
        variance = self.squares - self.bit_errors**2 / self.frames
        burst = max(variance * self.frames / max(self.frames - 1, 1) / self.bit_errors, 1.0)
        if self.frames == 1:
            burst = self.bit_errors
        bursts = self.bit_errors / burst
        low, high = gammaincinv(bursts, 0.025), gammaincinv(bursts + 1, 0.975)
        return float(low * burst / self.bits), min(float(high * burst / self.bits), 1.0)

    def summary(self) -> Row:
        low, high = self.interval()
        ber = self.bit_errors / self.bits
        none = f"no errors; frame error rate < {1 - 0.05 ** (1 / self.frames):.1e}"
        return {
            "frames": self.frames,
            "bits": self.bits,
            "frame_errors": self.frame_errors,
            "bit_errors": self.bit_errors,
            "ber": ber if self.bit_errors else None,
            "ber_low": low,
            "ber_high": high,
            "BER": f"{ber:.2e}" if self.bit_errors else f"< {high:.1e}",
            "95% interval": f"{low:.2e} to {high:.2e}" if self.bit_errors else none,
        }
