"""What is kept of jobs, and who sees it."""

import base64
from urllib.parse import quote, unquote

from application.core.blobs import Blobs
from application.core.commands import Command
from application.jobs.lifecycle import create_job
from domain.jobs.request import JobRequest
from tests.support.client import eventually, unique
from tests.support.jobs import (
    JOBS,
    V1,
    cancel,
    dead_letter,
    finish,
    job,
    lease,
    new_topic,
    state,
    submit,
)
from tests.support.policy import bundle


def test_a_failure_is_final_until_it_is_retried_from_the_dead_letters(facility, api):
    id = submit(api, topic := new_topic(), context={"n": 1})
    finish(api, *lease(api, topic), status="failed", error="out of memory")
    assert not lease(api, topic)
    entry = dead_letter(api, id)
    assert (entry["status"], entry["reason"]) == ("JOB_STATUS_FAILED", "out of memory")
    facility.advance(days=29)
    facility.run(facility.services[Blobs].expire())
    retry = api.expect(200, "POST", f"{V1}/dlq/{id}/retry")["job_id"]
    [item] = lease(api, topic, wait_ms=20_000)
    assert (item["job_id"], item["input"]["context"]) == (retry, {"n": 1})
    assert retry.startswith(f"{id}-retry-") and item["labels"]["retry_of_job"] == id
    api.expect(404, "POST", f"{V1}/dlq/{id}/retry")
    finish(api, item, status="failed")
    assert api.read(f"{V1}/dlq/page", limit=1)["items"][0]["job_id"] == retry
    api.expect(204, "DELETE", f"{V1}/dlq/{retry}")
    assert not dead_letter(api, id) and not dead_letter(api, retry)


OUTPUT_RULES = """
output_rules:
  - {id: hide, match: {keywords: [classified]}, decision: quarantine, reason: not for release}
  - {id: mask, match: {content_patterns: ["pin-[0-9]+"]}, decision: redact}
"""


def test_output_rules_mask_or_withhold_results_and_errors(api):
    topic = new_topic()
    masked, hidden, failed = (submit(api, topic) for _ in "123")
    with bundle(api, OUTPUT_RULES):
        first, second, third = lease(api, topic, max_jobs=3)
        finish(api, first, result={"say": "pin-1234 ok"})
        finish(api, second, result="classified")
        finish(api, third, status="failed", error="bad pin-1234")
    shown = job(api, masked)
    assert shown["result"] == {"say": "[REDACTED] ok"}
    assert api.read(f"{V1}/memory", ptr=shown["result_ptr"])["json"] == shown["result"]
    original = api.read(f"{V1}/memory", ptr=shown["output_safety"]["original_ptr"])
    assert original["json"] == {"say": "pin-1234 ok"}
    assert (state(api, hidden), job(api, hidden)["result"]) == ("OUTPUT_QUARANTINED", None)
    assert dead_letter(api, hidden)["reason_code"] == "output_quarantined"
    assert job(api, failed)["error_message"] == "bad [REDACTED]"


def test_paging_neither_skips_nor_repeats_jobs_of_one_instant(facility, api):
    topic, ids = new_topic(), [unique() for _ in range(7)]

    class Create(Command):
        def decide(self, tx):
            for id in ids:
                create_job(tx, id, JobRequest(topic=topic, team_id="t"), b"{}", user_id="admin")

    facility.execute(Create())
    seen, page = [], {"next_cursor": 0}
    while page["next_cursor"] is not None:
        page = api.read(JOBS, topic=topic, team="t", limit=3, cursor=page["next_cursor"])
        seen += [item["id"] for item in page["items"]]
        cancel(api, ids[0])
    assert seen == ids[::-1]
    [cancelled] = api.read(JOBS, topic=topic, state="cancelled")["items"]
    assert not api.read(JOBS, state="CANCELLED", updated_after=cancelled["updated_at"] + 1)["items"]


def test_people_reach_only_their_tenant_and_cancel_only_their_own(facility, api):
    user, outsider = facility.person(), facility.person(["admin"], facility.tenant())
    theirs, mine = submit(user, topic := new_topic()), submit(api, topic)
    cancel(user, mine, 403)
    cancel(user, theirs)
    user.expect(403, "POST", f"{V1}/workers/w/lease", {})
    for field in ("tenant", "tenant_id", "org_id"):
        user.expect(403, "POST", JOBS, {"prompt": "p", field: outsider.tenant})
    for path in (f"{JOBS}/{mine}", f"{JOBS}/{mine}/decisions", f"{V1}/memory?key=ctx:{mine}"):
        assert outsider.expect(403, "GET", path)["error"] == "tenant access denied"
    assert not lease(outsider, topic) and not outsider.read(JOBS)["items"]


def test_artifacts_and_job_data_last_as_long_as_they_should(facility, api):
    def store(retention):
        body = {"content_base64": base64.b64encode(b"\xff\0").decode(), "content": "ignored"}
        stored = api.expect(200, "POST", f"{V1}/artifacts", body | {"retention": retention})
        return f"{V1}/artifacts/{quote(stored['artifact_ptr'], safe='')}"

    short, standard, id = store("short"), store("24h"), submit(api, new_topic())
    fetched = api.read(short)
    assert api.read(unquote(short)) == fetched
    assert base64.b64decode(fetched["content_base64"]) == b"\xff\0"
    assert fetched["metadata"]["labels"] == {"tenant_id": "default"}
    cancel(api, id)
    assert api.read(f"{V1}/memory", key=f"ctx:{id}")["json"]["prompt"] == "fold"
    facility.advance(hours=25)
    facility.run(facility.services[Blobs].expire())
    paths = (short, standard, f"{V1}/memory?key=ctx:{id}", f"{V1}/memory?key=art:1")
    assert [api.get(path).status_code for path in paths] == [404, 200, 404, 400]
    for status, body in (
        (400, {}),
        (400, {"content_base64": "?"}),
        (413, {"content": "x" * (10 * 2**20 + 1)}),
    ):
        api.expect(status, "POST", f"{V1}/artifacts", body)


def test_health_speaks_to_both_of_its_apis(facility):
    anyone = facility.client()
    assert anyone.read("/health")["status"] == "healthy"
    for headers in ({"Accept": "text/plain"}, {"X-API-Key": "any"}, {"X-Tenant-ID": "default"}):
        assert anyone.get("/health", headers=headers).text == "ok"


def test_status_and_metrics_count_what_is_there(facility):
    tenant = facility.tenant()
    admin, user = facility.person(["admin"], tenant), facility.person(["user"], tenant)
    submit(admin, "job.default"), submit(admin, "job.default"), lease(admin, "job.default")
    status = admin.read(f"{V1}/status")
    assert (status["pipeline"]["scheduled"], status["pipeline"]["running"]) == (1, 1)
    assert (status["workers"], status["nats"]["transport"]) == ({"count": 1}, "postgres")
    assert status["instance_id"] in [each["id"] for each in status["replicas"]["api-gateway"]]
    assert "replicas" not in user.read(f"{V1}/status")
    figure = facility.replica.parts.metrics.registry.get_sample_value
    assert figure("comptroller_jobs_unfinished", {"state": "SCHEDULED"}) >= 1
    assert figure("comptroller_log_position") > 10
    assert figure("comptroller_projection_lag_events", {"follower": "manager/jobs"}) is not None


def test_rebuilding_changes_nothing(facility, api):
    facility.advance(hours=1)
    eventually(lambda: not facility.sql("SELECT 1 FROM jobs WHERE state IN ('RUNNING', 'PENDING')"))
    facility.assert_rebuild_changes_nothing()
