"""Wait for a pipe in a way that Ctrl-C can end. On Windows, it cannot end a read."""

import sys
from typing import IO

if sys.platform == "win32":
    import _winapi
    import contextlib
    import msvcrt
    import time

    # A pipe holds as little as 4 KiB, so to sleep after each read would slow a fast writer.
    _EAGER_SECONDS = 0.002
    _POLL_SECONDS = 0.001

    def await_bytes(file: IO[bytes]) -> None:
        # It raises for a file, for an archive's member and at a pipe's end.
        with contextlib.suppress(OSError, ValueError, AttributeError):
            handle, begun = msvcrt.get_osfhandle(file.fileno()), time.perf_counter()
            while not _winapi.PeekNamedPipe(handle)[0]:
                time.sleep(0 if time.perf_counter() - begun < _EAGER_SECONDS else _POLL_SECONDS)

else:

    def await_bytes(file: IO[bytes]) -> None:
        """The next read can do the waiting, since a signal ends it."""
