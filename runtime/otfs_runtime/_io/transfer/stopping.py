"""End a stream or a command in good order on Ctrl-C, SIGTERM or a closed terminal."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..._arrays import Array


def _ending_signals() -> list[signal.Signals]:
    """Those that would end the process at once."""
    numbers = [signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)  # unless under nohup
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)  # Ctrl-Break, the one that another program can send
    return numbers


@contextmanager
def _handled(
    numbers: list[signal.Signals], handle: Callable[[int, object], None]
) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def unwinding_on_signals() -> AbstractContextManager[None]:
    """Make those signals raise, as Ctrl-C does, so that scratch files are removed."""
    return _handled(_ending_signals(), lambda number, _frame: sys.exit(128 + number))


class _Woken(BaseException):
    """Breaks a wait for samples."""


class StopSignals:
    """Inside this context a signal only ends `chunks`, so no work in hand is lost.

    Attributes:
        caught: the first signal that came, if any.
    """

    def __init__(self) -> None:
        self.caught: signal.Signals | None = None
        self._waiting = False
        self._handling = _handled([signal.SIGINT, *_ending_signals()], self._handle)

    def __enter__(self) -> "StopSignals":
        self._handling.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._handling.__exit__(None, None, None)

    def chunks(self, source: Iterable[Array]) -> Iterator[Array]:
        """The chunks of `source`, until it ends or a signal comes."""
        remaining = iter(source)
        while True:
            chunk = None
            try:
                try:
                    self._waiting = True
                    if self.caught is None:
                        chunk = next(remaining, None)
                finally:
                    self._waiting = False
            except _Woken:
                pass
            if chunk is None:
                return
            yield chunk

    def _handle(self, number: int, _frame: object) -> None:
        self.caught = self.caught or signal.Signals(number)
        if self._waiting:
            self._waiting = False
            raise _Woken
