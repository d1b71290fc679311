"""The process's one writer: a bounded queue of commands in front of the committer."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any

from application.core.commands import Command
from application.core.log import Origin, R
from domain.core.errors import Unavailable
from infrastructure.log.committer import BATCH_COMMANDS, Commit, Committer, Request

_BUSY_CROWD = 16
_GATHER_MILLISECONDS = 4
_LOAD_SECONDS = 0.5


class GroupWriter:
    def __init__(
        self, committer: Committer, max_waiting: int, announce: Callable[[Commit], None]
    ) -> None:
        self._committer = committer
        self._max_waiting = max_waiting
        self._announce = announce
        #: Both are in order of arrival. While the committer reads the first, it only grows.
        self._waiting: list[Request] = []
        self._replies: list[asyncio.Future[Any]] = []
        self._arrived = asyncio.Event()
        self._open = False
        #: The load as it was at a time, and whether a batch has been in hand since.
        self._load, self._load_at, self._is_working = 0.0, time.monotonic(), False

    @property
    def load(self) -> float:
        kept = math.exp((self._load_at - time.monotonic()) / _LOAD_SECONDS)
        return self._load * kept + self._is_working * (1 - kept)

    def _note_working(self, is_working: bool) -> None:
        self._load, self._load_at, self._is_working = self.load, time.monotonic(), is_working

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    async def execute(self, command: Command[R], origin: Origin) -> R:
        if not self._open:
            raise Unavailable("the service is shutting down", retry_after_seconds=1)
        if len(self._waiting) >= self._max_waiting:
            raise Unavailable("too many changes are waiting to be written", retry_after_seconds=1)
        reply: asyncio.Future[R] = asyncio.get_running_loop().create_future()
        self._waiting.append(Request(command, origin))
        self._replies.append(reply)
        self._arrived.set()
        return await reply

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """On the way out, it commits what it has accepted."""
        self._open = True
        with ThreadPoolExecutor(1, thread_name_prefix="writer") as thread:
            task = asyncio.create_task(self._run(thread))
            try:
                yield
            finally:
                self._open = False
                self._arrived.set()
                await task
                self._committer.close()

    async def _run(self, thread: ThreadPoolExecutor) -> None:
        loop, crowd = asyncio.get_running_loop(), 0
        while self._open or self._waiting:
            if not self._waiting:
                self._arrived.clear()
                await self._arrived.wait()
                continue
            await self._gather(crowd)
            self._note_working(True)
            commit = await loop.run_in_executor(thread, self._committer.commit, self._waiting)
            self._note_working(False)
            crowd = len(self._waiting)
            if commit.events:
                self._announce(commit)
            replies = self._replies[: len(commit.outcomes)]
            del self._waiting[: len(replies)], self._replies[: len(replies)]
            for reply, outcome in zip(replies, commit.outcomes, strict=True):
                if reply.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    reply.set_exception(outcome)
                else:
                    reply.set_result(outcome)

    async def _gather(self, crowd: int) -> None:
        """Under load, lets most of the callers who were just answered join the next batch.

        A commit costs as much as a dozen commands. A lone caller never waits.
        """
        for _ in range(_GATHER_MILLISECONDS):
            if crowd < _BUSY_CROWD or len(self._waiting) >= min(crowd * 0.75, BATCH_COMMANDS):
                return
            await asyncio.sleep(0.001)
