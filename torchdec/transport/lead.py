"""Keeping a link's sends in step with its receives."""

import time
from collections import deque


class Lead:
    """How many `bytes` the sends of a swap may be ahead of its receives.

    Left to itself, one direction fills the link's queue and delays the other's acknowledgements,
    and a swap takes a sixth longer.
    """

    def __init__(self, least: int, seconds: float) -> None:
        """It is the `least` bytes, or else the traffic of those `seconds` and two round trips."""
        self._least, self._seconds = least, seconds
        self.bytes, self._arrivals, self._recent = least, deque[tuple[float, int]](), 0

    def note_arrival(self, size: int, round_trip: float, busy: bool) -> None:
        """The lead shrinks only on a link that is `busy` with sends that wait."""
        self._arrivals.append((now := time.monotonic(), size))
        self._recent += size
        while self._arrivals[0][0] < now - self._seconds - 2 * round_trip:
            self._recent -= self._arrivals.popleft()[1]
        self.bytes = max(self._least, self._recent, self.bytes - size * busy)
