"""Importing a million jobs, and what so long a log does to charges, restarts and audits."""

import signal
import time
from collections.abc import Iterator
from functools import partial
from statistics import median

from benchmarks.audit import audit_figures, export
from benchmarks.baselines.charges import KEY
from benchmarks.charges import STOCK, charges, open_allocations
from benchmarks.harness import Bench, Figure, peak_mb
from benchmarks.synthetic import sacct_lines
from tests.support.facility import run_cli
from tests.support.ledger import USAGES
from tests.support.replicas import Process


def import_jobs(bench: Bench, server: Process, jobs: int) -> float:
    """Returns the seconds that `comptroller import sacct` took."""
    file = bench.stores.new_folder() / "sacct.txt"
    with file.open("wb") as output:
        output.writelines(sacct_lines(jobs, accounts=100))
    command = ["import", "sacct", file, "--cluster", "bench", "--create-missing"]
    started = time.perf_counter()
    done = run_cli(*command, env=server.variables | {"COMPTROLLER_URL": server.url}, timeout=None)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - started


class Installation:
    def __init__(self, bench: Bench) -> None:
        self.replicas = bench.installation()
        self.server = self.replicas.start()
        self.key = open_allocations(self.server)

    def restart_seconds(self) -> float:
        """From starting the process to a charge on an allocation with a long history."""
        [busy] = self.server.admin.read("/compute-allocations", name="project-1")["items"]
        self.server.kill(signal.SIGTERM)
        started = time.perf_counter()
        self.server = self.replicas.start()
        self.server.admin.create(USAGES, compute_allocation_id=busy["id"], used_su_amount=1)
        return time.perf_counter() - started

    def settle(self) -> None:
        while any(f["lag"] for f in self.server.admin.read("/operations")["followers"]):
            time.sleep(0.5)


def measure(bench: Bench) -> Iterator[Figure]:
    small, large, jobs = Installation(bench), Installation(bench), bench.size(1_000_000)
    stock = partial(charges, bench, bench.baseline(STOCK), KEY)
    before = [stock() for _ in range(bench.rounds)]
    short_export = bench.stores.new_folder() / "short.jsonl"
    export(large.server, short_export)
    with peak_mb(large.server.process.pid) as peak:
        seconds = import_jobs(bench, large.server, jobs)
    large.settle()
    # One long run cannot take turns, so its baseline runs on both sides of it.
    around = median([*before, *(stock() for _ in range(bench.rounds))])
    yield Figure(
        "Jobs imported against stock's charges", "per s", jobs / seconds, around, at_least=15
    )
    yield Figure(f"Memory importing {jobs:,} jobs", "MB", peak[0], at_most=500)
    import_jobs(bench, small.server, jobs // 10)
    for installation in (large, small):
        installation.settle()
    bench.stores.execute("CHECKPOINT")

    sizes = f"at {jobs:,} events against {jobs // 10:,}"
    long, short = bench.medians(large.restart_seconds, small.restart_seconds)
    yield Figure(f"A restart {sizes}", "s", long, short, at_most=1.3)
    long, short = bench.medians(
        *(partial(charges, bench, each.server.url, each.key) for each in (large, small))
    )
    yield Figure(f"A charge {sizes}", "µs", 1e6 / long, 1e6 / short, at_most=1.3)
    large.settle()
    yield from audit_figures(bench, large.server, short_export, seconds)
