"""`comptroller worker`: any program as a worker, with JSON on standard input and output."""

import asyncio
import os
import shutil
import signal
import socket
import sys
from typing import Annotated, Any

import httpx
import msgspec
from cyclopts import Parameter, validators

from application.core.waiting import stop, woken
from domain.core.errors import SetupError
from domain.jobs.tokens import owner_of
from interfaces.cli.client import LOCAL, Rejected, Server, segment
from interfaces.cli.program import Json, result_of

_WAIT_MS = 20_000


def worker(
    *command: Annotated[str, Parameter(allow_leading_hyphen=True)],
    topic: Annotated[list[str], Parameter(negative=())],
    id: str = "",
    pool: str = "",
    label: Annotated[list[str], Parameter(negative=())] = [],  # noqa: B006
    parallel: Annotated[int, Parameter(validator=validators.Number(gte=1, lte=500))] = 1,
    server: Server = LOCAL,
) -> None:
    """Run COMMAND, given after `--`, once for each job.

    It reads the job's input on standard input and writes the result on standard output. Exit
    status 0 is success. The first Ctrl-C lets running jobs finish, and the second stops them.

    Args:
        command: The program and its arguments.
        topic: A topic to take jobs from. Repeat it for several.
        id: The worker's id. By default that of its credential, or else the host and process.
        pool: Take jobs only for this pool.
        label: NAME=VALUE, which jobs' placement labels are matched against.
        parallel: How many jobs to run at once.
    """
    if not command:
        raise SetupError("name the program to run: comptroller worker --topic TOPIC -- COMMAND")
    if not shutil.which(command[0]):
        raise SetupError(f"{command[0]} is not a program that can be run")
    if bad := [each for each in label if "=" not in each]:
        raise SetupError(f"--label {bad[0]}: must be NAME=VALUE")
    url, headers = server.connection()
    owner = owner_of(headers.get("Authorization", "").removeprefix("Bearer "))
    id = id or (owner[1] if owner else f"{socket.gethostname()}-{os.getpid()}")
    labels = dict(each.split("=", 1) for each in label)
    report = {"topics": topic, "pool": pool, "labels": labels, "max_parallel_jobs": parallel}
    client = httpx.AsyncClient(base_url=f"{url}/api/v1", headers=headers, timeout=_WAIT_MS / 500)
    _say(f"worker {id} is taking {', '.join(topic)} from {url}")
    asyncio.run(_Worker(client, id, report, command).run())


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Worker:
    def __init__(
        self, client: httpx.AsyncClient, id: str, report: Json, command: tuple[str, ...]
    ) -> None:
        self._client = client
        self._path = f"/workers/{segment(id)}"
        self._report = report
        self._command = command
        #: The job id and the task of each lease that it holds.
        self._held: dict[str, tuple[str, asyncio.Task[None]]] = {}
        self._beat_seconds = 10.0
        self._has_room, self._beat_sooner = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        leasing, beating = asyncio.create_task(self._lease()), asyncio.create_task(self._beat())

        def interrupted() -> None:
            if not leasing.cancel():
                for _, task in self._held.values():
                    task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, interrupted)
        try:
            done, _ = await asyncio.wait([leasing, beating], return_when=asyncio.FIRST_COMPLETED)
            if not leasing.cancelled():
                done.pop().result()
            await asyncio.gather(*(task for _, task in self._held.values()), return_exceptions=True)
        finally:
            await stop(leasing, beating)
            await asyncio.gather(
                *(t for _, t in self._held.values() if t.cancel()), return_exceptions=True
            )
            await self._client.aclose()

    async def _post(self, path: str, body: Json) -> Any:
        """Tries until the server answers, so that a restart of it loses nothing."""
        content, pause = msgspec.json.encode(body), 0.0
        while True:
            try:
                headers = {"Content-Type": "application/json"}
                response = await self._client.post(path, content=content, headers=headers)
                if response.is_success:
                    return response.json()
                if response.status_code < 500 and response.status_code != 429:
                    raise Rejected(response)
                trouble = str(Rejected(response))
            except httpx.TransportError as error:
                trouble = f"cannot reach the server ({str(error) or type(error).__name__})"
            if not pause:
                _say(f"{trouble}: trying again")
            pause = min(pause + 0.1, self._beat_seconds)
            await asyncio.sleep(pause)

    async def _lease(self) -> None:
        while True:
            while not (room := self._report["max_parallel_jobs"] - len(self._held)):
                await woken(self._has_room, 60)
            body = self._report | {"max_jobs": room, "wait_ms": _WAIT_MS}
            for item in (await self._post(f"{self._path}/lease", body))["items"]:
                self._held[item["lease"]] = item["job_id"], asyncio.create_task(self._work(item))
                if (seconds := min(item["lease_ttl_ms"] / 4000, 2)) < self._beat_seconds:
                    self._beat_seconds = seconds
                    self._beat_sooner.set()

    async def _beat(self) -> None:
        while True:
            await woken(self._beat_sooner, self._beat_seconds)
            if leases := list(self._held):
                answer = await self._post(f"{self._path}/heartbeat", {"leases": leases})
                lost = {each["job_id"] for each in answer["cancellations"]}
                # Of two leases on one job, the older is the one that was lost.
                for id, task in filter(None, map(self._held.get, leases)):
                    if id in lost and not task.cancelling():
                        task.cancel()
                    lost.discard(id)

    async def _work(self, item: Json) -> None:
        path, lease = f"/jobs/{segment(item['job_id'])}/result", {"lease": item["lease"]}
        ending = "stopped"
        try:
            try:
                answer = await self._post(path, lease | await result_of(self._command, item))
            except Rejected as refusal:
                if refusal.status not in (400, 413):
                    raise
                failure = {"status": "failed", "error": f"its output was refused: {refusal}"}
                answer = await self._post(path, lease | failure)
            ending = answer["state"]
        except Rejected as refusal:
            ending = str(refusal)
        finally:
            _say(f"job {item['job_id']}: {ending}")
            del self._held[item["lease"]]
            self._has_room.set()
