"""Real processes: killed, frozen, doubled, and cut off from Postgres."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from infrastructure import postgres
from infrastructure.log.schema import LOCK_LOG
from tests.support.client import eventually
from tests.support.facility import run_cli
from tests.support.ledger import USAGES, balance, charging, new_allocation
from tests.support.replicas import EMBEDDED, has_ended


def assert_all_there_once(server, allocation, acknowledged):
    stored = [
        usage["job_id"] for usage in server.admin.read(f"/compute-allocations/{allocation}/usages")
    ]
    assert set(acknowledged) <= set(stored)
    assert balance(server.admin, allocation)[1] == len(set(stored)) == len(stored)
    verified = run_cli("audit", "verify", env=server.variables | {"COMPTROLLER_URL": server.url})
    assert verified.returncode == 0, verified.stderr


@pytest.mark.slow
def test_the_embedded_servers_are_private_and_survive_kill_9_with_every_write(replicas):
    server = replicas.start(**EMBEDDED)
    allocation = new_allocation(server.admin)
    children = psutil.Process(server.process.pid).children()
    assert {child.name() for child in children} == {"postgres", "valkey-server"}
    assert not [listener for child in children for listener in child.net_connections("inet")]
    with charging(allocation, server) as acknowledged:
        eventually(lambda: len(acknowledged) > 100)
        server.kill()
    eventually(lambda: all(map(has_ended, children)))

    server = replicas.start(**EMBEDDED)
    assert_all_there_once(server, allocation, acknowledged)
    second = run_cli("serve", env=server.variables)
    assert (second.returncode, "in use" in second.stderr) == (1, True)

    [database] = [
        c for c in psutil.Process(server.process.pid).children() if c.name() == "postgres"
    ]
    with charging(allocation, server) as more:
        eventually(lambda: len(more) > 20)
        database.kill()
        count = len(more)
        eventually(lambda: len(more) > count + 300, 60)
    eventually(lambda: server.admin.get("/compute-clusters").is_success)
    assert_all_there_once(server, allocation, acknowledged + more)

    children = psutil.Process(server.process.pid).children()
    assert server.kill(signal.SIGTERM) == 0
    assert all(map(has_ended, children))


def test_two_replicas_that_start_together_never_double_spend(replicas):
    servers = [replicas.start(wait=False) for _ in range(2)]
    for server in servers:
        server.wait_until_serving()
    allocation = new_allocation(servers[0].admin, 50)

    def hold(number):
        body = {"compute_allocation_id": allocation, "su_amount": 1}
        return servers[number % 2].admin.post("/compute-allocation-holds", json=body).status_code

    with ThreadPoolExecutor(16) as pool:
        assert sorted(pool.map(hold, range(120))) == [201] * 50 + [409] * 70
    assert balance(servers[1].admin, allocation) == (50, 0, 50)


def test_a_follower_sees_every_event_once_while_two_replicas_write_and_connections_drop(facility):
    allocation, seen = new_allocation(facility.admin), []

    async def follow():
        async for events in facility.services.log.follow(0):
            seen.extend(event.envelope.position for event in events)
            if any(getattr(event, "name", "") == "The end" for event in events):
                return

    with facility.another_replica() as other, ThreadPoolExecutor(1) as pool:
        following = pool.submit(facility.run, follow())
        with charging(allocation, facility, other) as acknowledged:
            for count in (40, 80, 120):
                eventually(lambda: len(acknowledged) > count)  # noqa: B023
                facility.sql(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
                    " WHERE datname = current_database() AND pid <> pg_backend_pid()"
                )
        eventually(lambda: other.admin.post("/organizations", json={"name": "The end"}).is_success)
        following.result()
    assert seen == list(range(1, len(seen) + 1))
    assert len(seen) > len(acknowledged)


@pytest.mark.slow
def test_without_postgres_the_answer_is_503_and_service_resumes_by_itself(stores, facility, api):
    [(name,)] = facility.sql("SELECT current_database()")
    stores.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    stores.execute(
        f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'"
    )
    try:
        for refused in (api.post("/organizations", json={"name": "n"}), api.get("/readyz")):
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert refused.json() == {"error": "the database is unavailable"}
        assert api.read("/healthz") == {"status": "ok"}
    finally:
        stores.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    eventually(lambda: api.post("/organizations", json={"name": "n"}).is_success)
    assert eventually(lambda: api.get("/readyz").json().get("redis"))


@pytest.mark.slow
def test_sigterm_lets_a_request_in_flight_finish(replicas):
    server = replicas.start()
    with (
        postgres.connect(replicas.settings["database_url"]) as blocker,
        ThreadPoolExecutor(1) as pool,
    ):
        with blocker.transaction():
            blocker.execute(LOCK_LOG)
            sent = threading.Event()

            def body():
                yield b'{"name": '
                sent.set()
                yield b'"Just in time"}'

            json = {"Content-Type": "application/json"}
            reply = pool.submit(server.admin.post, "/organizations", content=body(), headers=json)
            sent.wait()
            server.admin.read("/healthz")
            server.process.terminate()
            eventually(lambda: server.admin.get("/healthz").status_code == 503)
        assert reply.result().status_code == 201
    assert server.process.wait(30) == 0


@pytest.mark.slow
def test_a_replica_that_freezes_with_the_lock_loses_it(replicas):
    frozen = replicas.start()
    allocation = new_allocation(frozen.admin)
    locks = (
        "SELECT 1 FROM pg_locks JOIN pg_database d ON d.oid = database"
        " WHERE datname = current_database() AND relation = 'installation'::regclass"
        " AND mode = 'ExclusiveLock' AND granted = %s"
    )
    with (
        postgres.connect(replicas.settings["database_url"]) as blocker,
        charging(allocation, frozen) as acknowledged,
    ):
        # It asks for the lock while it cannot have it, and is given it once it is frozen.
        with blocker.transaction():
            blocker.execute(LOCK_LOG)
            eventually(lambda: blocker.execute(locks, [False]).fetchone())
            frozen.process.send_signal(signal.SIGSTOP)
        eventually(lambda: blocker.execute(locks, [True]).fetchone())
        other = replicas.start()
        other.admin.create(USAGES, compute_allocation_id=allocation, used_su_amount=1, job_id="j")
        frozen.process.send_signal(signal.SIGCONT)
        count = len(acknowledged)
        eventually(lambda: len(acknowledged) > count + 20)
    assert_all_there_once(other, allocation, [*acknowledged, "j"])


@pytest.mark.slow
def test_a_writer_that_stalls_inside_a_pipeline_loses_the_lock_too(api, facility):
    with postgres.connect(facility.storage.database_url) as stalled:
        stalled.execute(f"BEGIN; {LOCK_LOG}")
        stalled.pgconn.enter_pipeline_mode()
        stalled.pgconn.send_query_params(b"SELECT 1", None)
        stalled.pgconn.send_flush_request()
        stalled.pgconn.flush()
        assert api.create("/organizations", name="Patient")["name"] == "Patient"
        stalled.close()
