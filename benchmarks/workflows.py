"""Workflows from their start to their end, against DBOS, and a for_each at two sizes."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean
from typing import Any

import uvloop

from benchmarks.caller import Caller
from benchmarks.harness import CONNECTIONS, Bench, Figure, scoped_key
from tests.support.client import unique
from tests.support.replicas import Process
from tests.support.workflows import RUNS, WORKFLOWS, allow_test_jobs, save

_TOPIC = "job.test.bench"


def _chain(**fields: str) -> dict[str, Any]:
    def step(source: str, *needs: str) -> dict[str, Any]:
        return {"depends_on": needs, "input": {"n": f"${{{source}.n + 1}}"}, **fields}

    return {"a": step("input"), "b": step("steps.a.output", "a"), "c": step("steps.b.output", "b")}


class _Load:
    """A user who starts runs, and two workers that answer each job with its input."""

    def __init__(self, server: Process, lease: int = CONNECTIONS, *, singly: bool = False) -> None:
        """They `lease` up to so many jobs. `singly`, each result has a request of its own."""
        self._server = server
        self._lease = lease
        self._singly = singly
        self._key = scoped_key(server, "operator", "workflows:write")
        path = "/api/v1/workers/credentials"
        ids = unique("worker"), unique("worker")
        self._tokens = {id: server.admin.create(path, worker_id=id)["token"] for id in ids}

    def seconds(self, workflow: str, inputs: list[Any], jobs: int) -> float:
        """From the first start until every run has ended."""
        seconds = uvloop.run(self._run(workflow, inputs, jobs))
        latest = self._server.admin.read(f"{WORKFLOWS}/{workflow}/runs", limit=len(inputs))
        assert {run["status"] for run in latest} == {"succeeded"}
        return seconds

    async def _run(self, workflow: str, inputs: list[Any], jobs: int) -> float:
        waiting, answered, started = iter(inputs), asyncio.Semaphore(0), time.perf_counter()

        async def start() -> None:
            for input in waiting:
                await http.post(self._key, f"{WORKFLOWS}/{workflow}/runs", **input)

        async with Caller(self._server.url) as http, asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(self._work(http, id, answered)) for id in self._tokens]
            await asyncio.gather(*(start() for _ in range(CONNECTIONS)))
            async with asyncio.timeout(120):
                for _ in range(jobs):
                    await answered.acquire()
                while self._server.admin.read(RUNS, status="running", limit=1)["items"]:
                    await asyncio.sleep(0.005)
            for worker in workers:
                worker.cancel()
            return time.perf_counter() - started

    async def _work(self, http: Caller, id: str, answered: asyncio.Semaphore) -> None:
        token, path = self._tokens[id], f"/api/v1/workers/{id}"
        request = {"topics": [_TOPIC], "max_jobs": self._lease, "wait_ms": 1000}
        while True:
            jobs = (await http.post(token, f"{path}/lease", **request))["items"]
            results = [
                {"lease": job["lease"], "status": "succeeded", "result": job["input"]}
                for job in jobs
            ]
            if self._singly:
                paths = (f"/api/v1/jobs/{job['job_id']}/result" for job in jobs)
                await asyncio.gather(
                    *(http.post(token, to, **each) for to, each in zip(paths, results, strict=True))
                )
            elif jobs:
                await http.post(token, f"{path}/results", items=results)
            for _ in jobs:
                answered.release()


def _dbos(bench: Bench) -> Callable[[], float]:
    """With the number of threads that suits it best in each round."""
    url = bench.lifetime.enter_context(bench.stores.installation())["database_url"]
    command = [sys.executable, "-m", "benchmarks.baselines.dbos_workflows", url]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    bench.lifetime.enter_context(process)
    bench.lifetime.callback(process.kill)

    def rate(seconds: float, threads: int) -> float:
        assert process.stdin and process.stdout
        print(seconds, threads, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    rate(0.5, 16)
    return lambda: max(rate(bench.seconds / 2, threads) for threads in (1, 4, 16, CONNECTIONS))


def measure(bench: Bench) -> Iterator[Figure]:
    server = bench.installation().start()
    allow_test_jobs(server.admin)
    load = _Load(server)
    inputs = [{"n": 10 * n} for n in range(bench.size(500))]

    def rate(load: _Load, workflow: str, jobs_each: int) -> float:
        return len(inputs) / load.seconds(workflow, inputs, jobs_each * len(inputs))

    jobs = save(server.admin, _chain(topic=_TOPIC))
    load.seconds(jobs, inputs[:100], 3 * len(inputs[:100]))  # To warm it, as DBOS is.
    ways = {
        "in the service": partial(rate, load, save(server.admin, _chain(type="transform")), 0),
        "as jobs, leased 250 at a time": partial(rate, _Load(server, 250), jobs, 3),
        "as jobs, leased 64 at a time": partial(rate, load, jobs, 3),
        "as jobs, a request for each result": partial(rate, _Load(server, singly=True), jobs, 3),
    }
    *rates, dbos = bench.medians(*ways.values(), _dbos(bench))
    for way, ours in zip(ways, rates, strict=True):
        yield Figure(f"Three steps {way}, against DBOS", "runs per s", ours, dbos, at_least=1)
    for window, name in ((0, "all at once"), (20, "20 at a time")):
        each = {"topic": _TOPIC, "for_each": "1..input.n", "max_parallel": window}
        workflow = save(server.admin, {"each": each})

        def seconds(items: int, runs: int, workflow: str = workflow) -> float:
            """A short run is over too soon to be timed steadily alone."""
            return fmean(load.seconds(workflow, [{"n": items}], items) for _ in range(runs))

        large, small = bench.medians(partial(seconds, 1000, 1), partial(seconds, 100, 5))
        yield Figure(f"for_each of 1,000 against 100, {name}", "s", large, small, at_most=12)
