"""Runs each attempt at a job of a Docker pool in a container of its own."""

import asyncio
import signal
from contextlib import suppress

from application.containers.port import Containers, ContainerSpec, Limits, Network
from application.jobs.runners import MAX_LOG_BYTES, MAX_RESULT_BYTES, Progress, Report, Run
from domain.core.errors import Invalid
from domain.jobs.routing import Pool

KIND = "job"
INPUT_FILE = "/job/input.json"

_FOLLOW_SECONDS = 5
_STOP_GRACE_SECONDS = 5
_KILLED = 128 + signal.SIGKILL


class DockerRunner:
    """The container's name is the handle, and derives from the attempt, so none starts twice."""

    def __init__(self, containers: Containers, prefix: str) -> None:
        self._containers = containers
        #: Keeps this installation's names apart from those of others on the same engine.
        self._prefix = prefix

    async def adopt(self, run: Run) -> str | None:
        found = await self._containers.find(self._name(run))
        return found.name if found and found.state != "created" else None

    async def start(self, run: Run, pool: Pool, input: bytes) -> str:
        if (options := pool.docker) is None:
            raise Invalid(f"pool {pool.name} names no image")
        job = run.job
        network = Network(name=f"{self._prefix}-jobs", internal=False)
        spec = ContainerSpec(
            name=self._name(run),
            image=options.image,
            kind=KIND,
            labels={"comptroller.tenant": run.tenant, "comptroller.job": job.id},
            command=options.command or None,
            variables=run.variables(INPUT_FILE),
            limits=Limits(
                cpus=options.cpus, memory_bytes=options.memory_mb << 20, processes=options.pids
            ),
            network=network if options.network and not run.is_confined else None,
            files={INPUT_FILE: input},
            stdin=input,
        )
        return (await self._containers.start(spec)).name

    async def follow(self, run: Run) -> Progress:
        name = self._name(run)
        if run.job.state == "RUNNING":
            with suppress(TimeoutError):
                await asyncio.wait_for(self._containers.wait(name), _FOLLOW_SECONDS)
        found = await self._containers.find(name)
        if found is None or found.state == "created":
            return Progress(phase="lost")
        has_ended = found.state == "exited"
        return Progress(phase="ended" if has_ended else "running", started_at=found.started_at)

    async def collect(self, run: Run) -> Report:
        containers, name = self._containers, self._name(run)
        if (found := await containers.find(name)) is None:
            return Report(status="failed", error="its container was removed")
        output, error = b"", ""
        if found.exit_code == 0:
            output = await containers.logs(name, stderr=False, max_bytes=MAX_RESULT_BYTES + 1)
            if len(output) > MAX_RESULT_BYTES:
                output, error = b"", f"its output is larger than {MAX_RESULT_BYTES} bytes"
        elif found.out_of_memory:
            error = "it used more memory than its pool allows"
        elif found.exit_code == _KILLED:  # Docker can miss the kernel's word that memory ran out.
            error = f"it was killed (code {_KILLED}), perhaps for more memory than its pool allows"
        elif found.exit_code is None:
            error = "its container did not start"
        else:
            error = f"its program exited with code {found.exit_code}"
        return Report(
            status="failed" if error else "succeeded",
            output=output,
            error=error,
            logs=await containers.logs(name, max_bytes=MAX_LOG_BYTES),
            started_at=found.started_at,
            ended_at=found.finished_at,
        )

    async def cancel(self, run: Run) -> None:
        await self._containers.stop(self._name(run), _STOP_GRACE_SECONDS)

    async def discard(self, run: Run) -> None:
        await self._containers.remove(self._name(run))

    def _name(self, run: Run) -> str:
        return f"{self._prefix}-{run.name}"
