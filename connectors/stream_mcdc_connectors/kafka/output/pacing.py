"""How many messages go into one transaction, and when a quota lets the next one begin."""

import time
from typing import Any

from stream_mcdc_connectors.kafka.client.reader import BATCH_MESSAGES
from stream_mcdc_connectors.kafka.logs import warn

MAX_MESSAGES = 65_536
# A slow broker is slow for one message too, so only failures shrink a transaction below this.
_MIN_IF_SLOW = 128
_SHRINK = 4
_SHARE_OF_TIMEOUT = 0.15
# A quota lets a burst through before it throttles again, so transactions do not grow for this long after.
_AFTER_THROTTLE_SECONDS = 60.0


class Pacing:
    """`limit` starts small, doubles while writes are quick, and shrinks when they are slow or fail."""

    def __init__(self, timeout_seconds: float) -> None:
        self.limit = BATCH_MESSAGES
        self._seconds = _SHARE_OF_TIMEOUT * timeout_seconds
        self._throttled_until = -float("inf")

    def note_throttle(self, event: Any) -> None:
        """The client's `throttle_cb`."""
        if event.throttle_time > 0:
            if not self._was_throttled_lately:
                warn("throttled", "The broker's quota slows the output down; transactions are kept small.")
            self._throttled_until = max(self._throttled_until, time.monotonic() + event.throttle_time)

    @property
    def _was_throttled_lately(self) -> bool:
        return time.monotonic() < self._throttled_until + _AFTER_THROTTLE_SECONDS

    @property
    def is_throttled(self) -> bool:
        """Whether a transaction begun now would spend its time waiting for the quota."""
        return time.monotonic() < self._throttled_until

    def passed(self, n_messages: int, seconds: float) -> None:
        seconds += max(self._throttled_until - time.monotonic(), 0)
        affordable = int(n_messages * self._seconds / max(seconds, 0.001))
        if seconds > self._seconds and n_messages:
            self.limit = min(self.limit, max(affordable, self.limit // 2, _MIN_IF_SLOW))
        if not self._was_throttled_lately or self.limit < _MIN_IF_SLOW:
            self.limit = max(self.limit, min(max(affordable, _MIN_IF_SLOW), 2 * n_messages, MAX_MESSAGES))

    def failed(self, n_messages: int) -> None:
        if n_messages:
            self.limit = max(min(self.limit, n_messages) // _SHRINK, 1)
