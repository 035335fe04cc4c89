"""Where updates wait to be stored. Those that wait together share one commit, and so one flush of the disk."""

import asyncio
from collections.abc import Callable, Sequence

from service.coordinator.updates import Post, store_posts
from service.coordinator.waiting_room import settle
from service.store.database import Database
from trainer.federation.messages import Receipt

BATCH, BATCH_BYTES = 16, 32 << 20  # a batch is in memory all at once


class Postbox:
    def __init__(self, database: Database, poke: Callable[[int], None]) -> None:
        """`poke` hears of runs that may now move."""
        self._database, self._poke = database, poke
        self._waiting: dict[int, list[tuple[Post, asyncio.Future[Receipt]]]] = {}  # by run
        self._writers: set[asyncio.Task[None]] = set()

    def is_busy(self) -> bool:
        return bool(self._waiting)

    async def put(self, post: Post) -> Receipt:
        """Returns once the update is on disk."""
        run_id, receipt = post.task.run, asyncio.get_running_loop().create_future()
        if run_id not in self._waiting:
            writer = asyncio.create_task(self._write(run_id))
            self._writers.add(writer)
            writer.add_done_callback(self._writers.discard)
        self._waiting.setdefault(run_id, []).append((post, receipt))
        return await receipt

    async def _write(self, run_id: int) -> None:
        waiting = self._waiting[run_id]
        while waiting:
            n = max(min(BATCH, BATCH_BYTES // waiting[0][0].task.max_update_bytes), 1)
            batch, waiting[:] = waiting[:n], waiting[n:]
            outcomes: Sequence[Receipt | Exception]
            try:
                outcomes, may_move = await self._database.call(
                    store_posts, run_id, [post for post, _ in batch]
                )
            except Exception as error:
                outcomes, may_move = [error] * len(batch), False
            if may_move:
                self._poke(run_id)
            for (_, receipt), outcome in zip(batch, outcomes, strict=True):
                settle(receipt, outcome)
        del self._waiting[run_id]
