"""A run hears of a job's end once: with its result, or else from the process manager."""

import pytest

from application.jobs.results import Results
from tests.support.jobs import V1
from tests.support.workflows import report, settle

CHAIN = {"a": {}, "b": {"depends_on": ["a"]}}


def hearing(facility, run):
    """Checks who ended the first step and why, and says if that was in its job's last commit."""
    settle(facility)
    [job, step] = facility.sql(
        "SELECT position::text, time, actor, record->>'causation_id' FROM events"
        " WHERE correlation_id = %s AND type IN ('jobs.ended', 'workflows.step_ended')"
        " ORDER BY position",
        run.id,
    )
    assert step[2:] == ("system:workflows", job[0])
    return step[1] == job[1]


def test_a_result_moves_its_run_on_before_it_is_answered(facility, api, start):
    run = start(CHAIN)
    report(api, run.jobs()["a"])
    assert api.read(run.path)["steps"]["b"]["status"] == "running"
    assert hearing(facility, run)


def test_a_job_that_ends_otherwise_is_reported_by_the_manager(facility, api, start):
    run = start(CHAIN)
    api.expect(200, "POST", f"{V1}/jobs/{run.id}:a@1/cancel")
    assert not hearing(facility, run)
    assert run.statuses()[0] == "cancelled"


def test_a_fault_in_the_run_does_not_cost_the_worker_its_result(facility, api, start):
    results, run = facility.services[Results], start(CHAIN)
    tell_run = results.tell_run

    def tell_and_fail(tx, event):
        tell_run(tx, event)
        raise KeyError("a bug")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(results, "tell_run", tell_and_fail)
        report(api, run.jobs()["a"])
    assert not hearing(facility, run)
    assert run.work() == [["b"]]
    assert run.statuses()[0] == "succeeded"
