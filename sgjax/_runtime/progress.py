"""Telling the user how a search goes."""

import sys
import threading
import time

# A search that is over sooner says nothing, unless it is asked to.
_QUIET_SECONDS = 5.0


class Progress:
    """Writes lines to standard error: at once, never, or once the search has lasted.

    Args:
        name: That of the function which searches.
        is_wanted: `None` holds the lines back for the first seconds.
    """

    def __init__(self, name: str, is_wanted: bool | None):
        if is_wanted not in (True, False, None):
            raise TypeError(
                f"`progress` must be True, False or None, but is {is_wanted!r}."
            )
        self._name = name
        self._start = time.perf_counter()
        self._is_showing = bool(is_wanted)
        self._lines: list[str] = []
        self._lock = threading.Lock()
        # A timer, since one solve may hold this thread for minutes.
        self._timer = threading.Timer(_QUIET_SECONDS, self._show)
        if is_wanted is None:
            self._timer.start()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def say(self, text: str) -> None:
        with self._lock:
            self._lines.append(f"{self._name}, {self.seconds:.1f} s: {text}")
        if self._is_showing:
            self._show()

    def _show(self) -> None:
        with self._lock:
            self._is_showing = True
            for line in self._lines:
                print(line, file=sys.stderr, flush=True)
            self._lines.clear()

    def close(self) -> None:
        self._timer.cancel()
