"""Turns SIGINT and SIGTERM into a request to stop, however often they come."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """The signals received so far. Once one has come, the rest are ignored for good."""
    received: list[int] = []
    before = [
        signal.signal(number, lambda number, _: received.append(number)) for number in _SIGNALS
    ]
    try:
        yield received
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, signal.SIG_IGN if received else handler)
