"""How queued jobs reach workers, and are taken from them."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from http.client import HTTPConnection

from application.jobs.dispatcher import Dispatcher
from tests.support.client import eventually, unique
from tests.support.jobs import (
    JOBS,
    V1,
    cancel,
    dead_letter,
    finish,
    heartbeat,
    job,
    lease,
    new_topic,
    reaches,
    state,
    submit,
)
from tests.support.policy import bundle


def test_a_queued_job_that_policy_now_denies_never_runs(api):
    topic = new_topic()
    barred, other = submit(api, topic, labels={"k": "v"}), submit(api, topic)
    with bundle(api, "rules: [{id: late, match: {labels: {k: v}}, decision: deny}]"):
        assert [item["job_id"] for item in lease(api, topic)] == [other]
    assert [d["stage"] for d in api.read(f"{JOBS}/{barred}/decisions")] == ["dispatch", "first"]
    assert state(api, barred) == "DENIED"


def test_higher_priorities_go_first_and_equals_in_order(api):
    topic = new_topic()
    ids = [
        submit(api, topic, priority=p) for p in ("batch", "unheard-of", "critical", "interactive")
    ]
    assert [i["job_id"] for i in lease(api, topic, max_jobs=9)] == [ids[n] for n in (2, 1, 3, 0)]


def test_waiting_workers_share_the_jobs_and_none_gets_one_twice(facility, api):
    topic = new_topic()
    with facility.another_replica() as other, ThreadPoolExecutor(6) as pool:
        polls = [
            pool.submit(lease, server.admin, topic, f"w{n}", wait_ms=25_000)
            for n, server in enumerate([facility, other] * 3)
        ]
        ids = [submit(api, topic) for _ in polls]
        assert sorted(item["job_id"] for poll in polls for item in poll.result()) == sorted(ids)


def test_an_idle_worker_gets_a_job_in_the_commit_that_queues_it(facility, api):
    topic, dispatcher = new_topic(), facility.services[Dispatcher]
    refused = [{"prompt": "p", "topic": topic, "allocation_id": "none"}]

    def is_leased_as_it_is_submitted():
        with ThreadPoolExecutor(1) as pool:
            poll = pool.submit(lease, api, topic, wait_ms=25_000)
            eventually(lambda: dispatcher.waiting == 1)
            if refused:  # It must not use up the worker's turn.
                api.expect(400, "POST", JOBS, refused.pop())
            id = submit(api, topic)
            [item] = poll.result()
        assert (item["job_id"], item["input"]["prompt"]) == (id, "fold")
        finish(api, item)
        return job(api, id)["started_at"] == job(api, id)["created_at"]

    eventually(is_leased_as_it_is_submitted)  # A job that comes during a round takes the long way.


def test_a_worker_that_hung_up_gets_no_job(facility, api):
    topic, dispatcher = new_topic(), facility.services[Dispatcher]
    body = json.dumps({"topics": [topic], "wait_ms": 60_000})
    connection = HTTPConnection(facility.url.removeprefix("http://"))
    headers = {"Authorization": api.headers["authorization"], "Content-Type": "application/json"}
    connection.request("POST", f"{V1}/workers/gone/lease", body, headers)
    eventually(lambda: dispatcher.waiting == 1)
    connection.close()
    eventually(lambda: dispatcher.waiting == 0)
    id = submit(api, topic)
    assert [(item["job_id"], item["attempt"]) for item in lease(api, topic)] == [(id, 1)]


def test_waiting_is_no_attempt_and_only_a_deadline_ends_it(facility, api):
    patient, hurried = submit(api, new_topic()), submit(api, new_topic(), deadline_ms=60_000)
    facility.advance(days=3)
    assert (state(api, patient), job(api, patient)["attempts"]) == ("SCHEDULED", 0)
    assert (state(api, hurried), job(api, hurried)["error_code"]) == (
        "TIMEOUT",
        "deadline_exceeded",
    )


def test_cancelling_reaches_the_worker_and_its_result_is_ignored(api):
    id, worker = submit(api, topic := new_topic()), unique()
    [item] = lease(api, topic, worker)
    assert cancel(api, id) == {"id": id, "state": "CANCELLED"}
    told = [{"job_id": id, "reason": "cancelled"}]
    assert heartbeat(api, worker)["cancellations"] == told
    assert heartbeat(api, worker, leases=[item["lease"]])["cancellations"] == told
    assert finish(api, item) == {"job_id": id, "state": "CANCELLED", "ignored": True}
    assert cancel(api, id)["reason"] == "job already terminal"


def test_results_that_come_together_are_each_taken_or_refused(api):
    topic = new_topic()
    good, bad, gone = (submit(api, topic) for _ in range(3))
    leases = {item["job_id"]: item["lease"] for item in lease(api, topic, max_jobs=3)}
    cancel(api, gone)
    items = [
        {"lease": leases[good], "status": "succeeded", "result": 7},
        {"lease": "made up", "status": "succeeded"},
        {"lease": leases[bad], "status": "failed", "error": "it broke"},
        {"lease": leases[gone], "status": "succeeded"},
    ]
    assert api.expect(200, "POST", f"{V1}/workers/w1/results", {"items": items})["items"] == [
        {"job_id": good, "state": "SUCCEEDED"},
        {"error": "no such lease was given", "code": "lease_lost"},
        {"job_id": bad, "state": "FAILED"},
        {"job_id": gone, "state": "CANCELLED", "ignored": True},
    ]
    assert (job(api, good)["result"], job(api, bad)["error_message"]) == (7, "it broke")


def test_a_silent_workers_job_goes_back_up_to_a_limit_and_a_live_ones_does_not(facility, api):
    topic, worker = new_topic(), unique()
    kept, lost = submit(api, topic), submit(api, topic)
    alive, item = lease(api, topic, worker, max_jobs=2)
    for attempt in (1, 2, 3):
        for _ in range(2):
            assert heartbeat(api, worker, leases=[alive["lease"]])["extended"] == [kept]
            facility.clock.offset += timedelta(seconds=16)
        heartbeat(api, worker, leases=[alive["lease"]])
        reaches(api, lost, "SCHEDULED", "FAILED")
        assert finish(api, item, 409)["code"] == "lease_lost"
        if attempt < 3:
            facility.clock.offset += timedelta(seconds=2)
            stale, [item] = item, lease(api, topic, "other", wait_ms=20_000)
            assert (item["job_id"], item["attempt"]) == (lost, attempt + 1)
            finish(api, stale, 409)
    assert dead_letter(api, lost)["reason_code"] == "max_retries_exceeded"
    assert finish(api, alive)["state"] == "SUCCEEDED"


def test_constraints_reach_the_worker_and_limit_time_and_concurrency(facility, api):
    tenant = facility.person(["admin"], facility.tenant())
    budgets = "{max_runtime_ms: 20000, max_concurrent_jobs: 1}"
    with bundle(
        tenant, f"rules: [{{id: c, decision: allow, constraints: {{budgets: {budgets}}}}}]"
    ):
        first, second = submit(tenant, "job.x"), submit(tenant, "job.x")
        [item] = lease(tenant, "job.x", max_jobs=2)
        assert (item["timeout_ms"], item["constraints"]["budgets"]["max_runtime_ms"]) == (
            20_000,
            20_000,
        )
        assert not lease(tenant, "job.x")
        facility.advance(seconds=21)
        assert reaches(tenant, first, "TIMEOUT")["execution_ms"] == 20_000
        assert lease(tenant, "job.x")[0]["job_id"] == second


def test_config_bounds_the_queue_and_sets_a_topics_time(facility):
    tenant = facility.person(["admin"], facility.tenant())
    timeouts = {"topics": {"job.default": {"timeout_seconds": 7}}}
    config = {"rate_limits": {"concurrent_jobs": 1, "queue_size": 1}, "timeouts": timeouts}
    tenant.expect(
        204, "POST", f"{V1}/config", config | {"context": {"denied_memory_ids": ["hr:*"]}}
    )
    tenant.expect(403, "POST", JOBS, {"prompt": "p", "memory_id": "hr:1"})
    assert [tenant.post(JOBS, json={"prompt": "p"}).status_code for _ in "123"] == [200, 200, 429]
    [item] = lease(tenant, "job.default")
    finish(tenant, item)
    assert (item["timeout_ms"], bool(submit(tenant, "job.default"))) == (7000, True)


def test_rebuilding_changes_nothing(facility, api):
    facility.advance(hours=1)
    eventually(lambda: not facility.sql("SELECT 1 FROM jobs WHERE state IN ('RUNNING', 'PENDING')"))
    facility.assert_rebuild_changes_nothing()
