"""The writer's connection, which can hand Postgres statements without waiting for them."""

import re
import select
from itertools import count
from typing import Any

import psycopg
from psycopg.errors import error_from_result
from psycopg.pq import ExecStatus, PipelineStatus


class Pipeline(psycopg.Connection[tuple[Any, ...]]):
    """It drives libpq's pipeline itself: psycopg's wakes the server for each statement.

    After an error, close it: it may believe in prepared statements that were never made.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._names: dict[str, bytes] = {}

    def post(self, sql: str, *parameters: bytes) -> None:
        """Queues a statement that returns no rows. Each `%s` takes a parameter, as UTF-8 text."""
        if self.pgconn.pipeline_status == PipelineStatus.OFF:
            self.pgconn.enter_pipeline_mode()
        if (name := self._names.get(sql)) is None:
            name = self._names[sql] = b"posted_%d" % len(self._names)
            numbers = count(1)
            self.pgconn.send_prepare(
                name, re.sub("%s", lambda _: f"${next(numbers)}", sql).encode()
            )
        self.pgconn.send_query_prepared(name, parameters)

    def flush(self) -> None:
        """Lets Postgres begin on what is queued."""
        while self.pgconn.flush():
            self._await(select.POLLIN | select.POLLOUT)

    def settle(self) -> None:
        """Waits for all that was posted, and raises the first error."""
        if self.pgconn.pipeline_status == PipelineStatus.OFF:
            return
        self.pgconn.pipeline_sync()
        self.flush()
        while True:
            while self.pgconn.is_busy():
                self._await(select.POLLIN)
            if (result := self.pgconn.get_result()) is None:
                continue
            if result.status == ExecStatus.FATAL_ERROR:
                error = error_from_result(result)
                raise error if error.sqlstate else psycopg.OperationalError(str(error))
            if result.status == ExecStatus.PIPELINE_SYNC:
                self.pgconn.exit_pipeline_mode()
                return

    def execute(self, *arguments: Any, **options: Any) -> psycopg.Cursor[tuple[Any, ...]]:
        """A query comes after all that was posted, and sees it."""
        self.settle()
        return super().execute(*arguments, **options)

    def _await(self, readiness: int) -> None:
        poll = select.poll()
        poll.register(self.pgconn.socket, readiness)
        poll.poll()
        self.pgconn.consume_input()
