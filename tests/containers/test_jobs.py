"""Jobs of Docker pools, on a real engine."""

import json
from base64 import b64decode
from contextlib import suppress
from urllib.parse import quote

import httpx
import pytest

from tests.support import jobs
from tests.support.client import eventually, unique
from tests.support.engine import BUSYBOX, MISSING_IMAGE
from tests.support.facility import Facility
from tests.support.ledger import balance, new_allocation
from tests.support.policy import put_bundle
from tests.support.tripwire import Tripwire

INTERFACES = "ls /sys/class/net | grep -c eth; true"
WAITS = "echo began >&2; until [ -e /tmp/go ]; do sleep 0.05; done; echo '\"done\"'"


@pytest.fixture(scope="module")
def facility(stores, engine):
    with Facility.running(stores, docker_host=engine.host) as facility:
        jobs.set_rules(facility.admin)
        yield facility
        facility.assert_rebuild_changes_nothing()


def submit(api, script, topic=None, fields=None, **options):
    topic = topic or jobs.new_topic()
    docker = {"image": BUSYBOX, "command": ["sh", "-c", script]} | options
    jobs.new_pool(api, topic, runner="docker", docker=docker)
    return jobs.submit(api, topic, **fields or {})


def ended(api, id):
    return jobs.reaches(api, id, *jobs.ENDINGS)


def logs_of(api, id):
    pointer = eventually(lambda: jobs.job(api, id).get("logs_ptr"))
    return b64decode(api.read(f"/api/v1/artifacts/{quote(pointer, safe='')}")["content_base64"])


def running(api, engine, id):
    jobs.reaches(api, id, "RUNNING")
    [container] = engine.containers(job=id)
    eventually(container.logs)
    return container


def test_a_job_reads_its_input_and_is_charged_for_its_time(api, engine):
    allocation = new_allocation(api, rates={"job": 3600})
    # The engine notes a start only afterwards, so a program that ends at once may cost nothing.
    script = 'cat; sleep 2; echo "job $COMPTROLLER_JOB_ID" >&2; test -s $COMPTROLLER_JOB_INPUT'
    id = submit(api, script, fields={"prompt": 'é "quoted"', "allocation_id": allocation})
    job = ended(api, id)
    assert (job["state"], job["result"]["prompt"]) == ("SUCCEEDED", 'é "quoted"')
    assert f"job {id}".encode() in logs_of(api, id)
    _, used, held = balance(api, allocation)
    assert used > 0 and held == 0
    eventually(lambda: not engine.containers(job=id))


def test_it_has_the_limits_of_its_pool_and_cancelling_reaches_it(api, engine):
    id = submit(api, WAITS, cpus=0.5, memory_mb=64, pids=32)
    host = running(api, engine, id).attrs["HostConfig"]
    assert (host["NanoCpus"], host["Memory"], host["PidsLimit"]) == (5e8, 64 << 20, 32)
    assert (host["CapDrop"], host["NetworkMode"]) == (["ALL"], "none")
    jobs.cancel(api, id)
    assert logs_of(api, id).startswith(b"began\n")
    eventually(lambda: not engine.containers(job=id))
    assert jobs.state(api, id) == "CANCELLED"


@pytest.mark.parametrize(
    ("script", "options", "error"),
    [
        ("exit 3", {}, "exited with code 3"),
        ("exit 137", {}, "killed (code 137)"),
        ("tail /dev/zero", {"memory_mb": 32}, "more memory than its pool allows"),
        ("true", {"image": MISSING_IMAGE}, "could not be pulled"),
        pytest.param(
            "yes aaaaaaaaaaaaaaaaaaaa | tr -d '\\n' | head -c 9000000",
            {},
            "larger than",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_failure_names_its_cause(api, script, options, error):
    job = ended(api, submit(api, script, **options))
    assert job["state"] == "FAILED"
    assert error in job["error_message"]


@pytest.mark.slow
def test_it_has_a_network_only_if_its_pool_and_policy_allow_one(api):
    confined = f"job.{unique()}"
    rule = {"id": "boxed", "match": {"topics": [confined]}, "decision": "allow"}
    rule["constraints"] = {"sandbox": {"isolated": True}}
    put_bundle(api, unique(), json.dumps({"rules": [rule]}))
    ids = [submit(api, INTERFACES, network=True), submit(api, INTERFACES, confined, network=True)]
    assert [ended(api, id)["result"] for id in ids] == [1, 0]


@pytest.mark.slow
def test_one_that_vanishes_runs_again_and_one_that_overruns_is_stopped(facility, api, engine):
    id = submit(api, WAITS)
    first = running(api, engine, id)
    facility.__exit__()
    first.remove(force=True)
    facility.__enter__()
    eventually(lambda: jobs.job(api, id)["attempts"] == 2, 60)
    assert running(api, engine, id) != first
    facility.advance(minutes=20)
    assert ended(api, id)["state"] == "TIMEOUT"
    eventually(lambda: not engine.containers(job=id))


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_after_a_crash_a_container_is_adopted_and_never_started_twice(replicas, engine, stores):
    with Tripwire(engine, stores.new_folder()) as wire:
        server = replicas.start(COMPTROLLER_DOCKER_HOST=wire.host)
        jobs.set_rules(server.admin)
        topic = jobs.new_topic()
        script = "cat > /tmp/in; cmp /tmp/in $COMPTROLLER_JOB_INPUT || exit 9; " + WAITS
        docker = {"image": BUSYBOX, "command": ["sh", "-c", script]}
        jobs.new_pool(server.admin, topic, runner="docker", docker=docker)
        for when in ("before", "after"):
            key = {"idempotency_key": unique()}
            wire.arm(server, when, r"POST \S+/start")
            with suppress(httpx.TransportError):
                jobs.submit(server.admin, topic, **key)
            assert server.process.wait(60) == -9
            left = engine.containers(kind="job")
            server = replicas.start(COMPTROLLER_DOCKER_HOST=wire.host)
            id = jobs.submit(server.admin, topic, **key)
            container = running(server.admin, engine, id)
            assert when == "before" or container in left
            container.exec_run("touch /tmp/go")
            job = ended(server.admin, id)
            assert (job["result"], job["attempts"]) == ("done", 1)
            assert logs_of(server.admin, id).count(b"began") == 1
            eventually(lambda id=id: not engine.containers(job=id))
