"""Tasks leave a few at a time, and no faster than updates are stored. Else a whole fleet would post at once."""

import asyncio
import contextlib
from collections.abc import Callable

AT_ONCE = 32
TURN_S = 0.1  # a device that takes longer is training, and costs the server nothing meanwhile


class Turns:
    """A turn ends when its device is back, or when its time is up and no update waits to be stored."""

    def __init__(self, updates_wait: Callable[[], bool]) -> None:
        self._updates_wait = updates_wait
        self._free = asyncio.Semaphore(AT_ONCE)
        self._timers: dict[str, asyncio.TimerHandle] = {}  # by device

    async def take(self, device: str, latest: float) -> None:
        """Wait for a turn, but no longer than until that time of the loop."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(latest):
                await self._free.acquire()
            self.end(device)
            self._grant_time(device)

    def end(self, device: str) -> None:
        if timer := self._timers.pop(device, None):
            timer.cancel()
            self._free.release()

    def add(self, count: int) -> None:
        for _ in range(count):
            self._free.release()

    def _grant_time(self, device: str) -> None:
        self._timers[device] = asyncio.get_running_loop().call_later(TURN_S, self._time_is_up, device)

    def _time_is_up(self, device: str) -> None:
        if self._updates_wait():
            self._grant_time(device)
        else:
            self.end(device)
