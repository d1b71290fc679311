"""Running a worker's program on one job."""

import asyncio
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, cast

import msgspec

from application.core.waiting import woken
from domain.core.codec import as_json

Json = dict[str, Any]

_MAX_OUTPUT_BYTES = 8 * 1024 * 1024
_ERROR_BYTES = 1500
_GRACE_SECONDS = 5
#: How long what the program started, such as a filter, may go on writing after it has exited.
_LAST_WORDS_SECONDS = 1
_SECRETS = ("COMPTROLLER_API_KEY", "COMPTROLLER_ADMIN_KEY")
_INPUT, _OUTPUT = 0, 1


class _Watcher(asyncio.SubprocessProtocol):
    """Keeps the end of what a program writes. Its children may hold the pipes open past it."""

    def __init__(self) -> None:
        self.output, self.errors = bytearray(), bytearray()
        self.exited, self.closed = asyncio.Event(), asyncio.Event()

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        if fd == _OUTPUT:
            self.output += data
            del self.output[: -_MAX_OUTPUT_BYTES - 1]
        else:
            self.errors += data
            del self.errors[:-_ERROR_BYTES]
            sys.stderr.buffer.write(data)
            sys.stderr.flush()

    def process_exited(self) -> None:
        self.exited.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()


async def result_of(command: Sequence[str], item: Json) -> Json:
    """The job ends with its program, and so does all that the program started."""
    variables = {name: value for name, value in os.environ.items() if name not in _SECRETS}
    for name in ("job_id", "topic", "attempt", "trace_id"):
        variables[f"COMPTROLLER_JOB_{name.removeprefix('job_').upper()}"] = str(item[name])
    try:
        process, watcher = await asyncio.get_running_loop().subprocess_exec(
            _Watcher, *command, env=variables, start_new_session=True
        )
    except OSError as error:
        return _failed(f"cannot run {command[0]}: {error.strerror}")
    try:
        input = cast(asyncio.WriteTransport, process.get_pipe_transport(_INPUT))
        input.write(msgspec.json.encode(item["input"]) + b"\n")
        input.close()
        await watcher.exited.wait()
        await woken(watcher.closed, _LAST_WORDS_SECONDS)
    except asyncio.CancelledError:
        _signal(process, signal.SIGTERM)
        await woken(watcher.closed, _GRACE_SECONDS)
        raise
    finally:
        _signal(process, signal.SIGKILL)
        process.close()
    return _result(process.get_returncode(), bytes(watcher.output), bytes(watcher.errors))


def _signal(process: asyncio.SubprocessTransport, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.get_pid(), number)


def _result(status: int | None, output: bytes, errors: bytes) -> Json:
    if status:
        how = f"exit status {status}" if status > 0 else f"signal {-status}"
        said = errors.decode(errors="replace").replace("\0", "").strip()
        return _failed(f"{how}: {said}" if said else how)
    # Escapes make text longer, and the server hangs up on too long a body as if it were away.
    if len(output) > _MAX_OUTPUT_BYTES or len(result := as_json(output)) > _MAX_OUTPUT_BYTES:
        return _failed(f"its output is over {_MAX_OUTPUT_BYTES} bytes as JSON")
    return {"status": "succeeded", "result": msgspec.Raw(result)}


def _failed(error: str) -> Json:
    return {"status": "failed", "error": error}
