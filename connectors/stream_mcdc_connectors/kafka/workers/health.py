"""Whether a worker is working, and whether it needs a restart. Other threads ask while the loop may hang."""

from stream_mcdc_connectors.kafka.clock import Stopwatch

# An iteration of the loop takes a fraction of this, also behind a backlog.
STALLED_SECONDS = 5.0


class Health:
    """A wait for a broker or a registry makes a worker unready, but a restart would not help it.

    Each such wait ends by itself within `hung_seconds`. A call that takes longer will never return.
    """

    def __init__(self, hung_seconds: float) -> None:
        self._hung_seconds = hung_seconds
        self._since_alive = Stopwatch()
        self._since_working: Stopwatch | None = None
        self.has_failed = False
        self.reaches_input = True

    def note_alive(self) -> None:
        self._since_alive.reset()

    def note_turn(self, *, is_working: bool) -> None:
        """Called after each iteration of the worker's loop."""
        self._since_working = Stopwatch() if is_working else None

    def why_broken(self) -> str | None:
        if self.has_failed:
            return "The worker has failed, and is ending."
        if (seconds := self._since_alive.seconds) >= max(self._hung_seconds, STALLED_SECONDS):
            return f"A call has not returned for {seconds:.0f} s."
        return None

    def why_unready(self) -> str | None:
        if broken := self.why_broken():
            return broken
        if (working := self._since_working) is None:
            return "The worker cannot read and write yet."
        if working.seconds >= STALLED_SECONDS:
            return f"The worker has been waiting for {working.seconds:.0f} s."
        return None if self.reaches_input else "A partition of the input does not answer."
