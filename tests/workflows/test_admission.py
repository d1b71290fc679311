"""A step's job meets the same policy whether it is admitted as it is made, or a moment later."""

import pytest

from tests.support.client import unique
from tests.support.jobs import V1, events_of, job
from tests.support.policy import ask, bundle
from tests.support.workflows import settle

SCANNING = "input_rules: [{id: codes, decision: deny, match: {keywords: [launch codes]}}]"


def admitted(facility, run, step="a"):
    """The job's state, who had it judged, and whether that was in the commit that made it."""
    settle(facility)
    id = f"{run.id}:{step}@1"
    events = {event["type"]: event for event in events_of(facility, id)}
    made, judged = events["jobs.submitted"], events["jobs.decided"]
    assert judged["correlation_id"] == run.id
    return job(facility.admin, id)["state"], judged["actor"], judged["time"] == made["time"]


@pytest.mark.parametrize(("policy", "is_at_once"), [("rules: []", True), (SCANNING, False)])
@pytest.mark.parametrize(
    ("tag", "state"),
    [("plain", "SCHEDULED"), ("risky", "APPROVAL_REQUIRED"), ("forbidden", "DENIED")],
)
def test_policy_decides_alike_on_both_ways(facility, api, start, policy, is_at_once, tag, state):
    with bundle(api, policy):
        ask(api, "job.test.any")
        run = start({"a": {"meta": {"risk_tags": [tag]}}})
        assert admitted(facility, run) == (state, "system:dispatch", is_at_once)


def test_input_rules_see_a_steps_input(facility, api, start):
    with bundle(api, SCANNING):
        ask(api, "job.test.any")
        run = start({"a": {"input": {"text": "the launch codes"}}})
        assert admitted(facility, run)[0] == "DENIED"


def test_steps_count_toward_a_velocity_rule(facility, api, start):
    velocity = "{max_requests: 1, window_seconds: 600, key: topic}"
    with bundle(api, f"rules: [{{id: {unique()}, decision: deny, velocity: {velocity}}}]"):
        ask(api, topic := f"job.test.{unique()}")
        states = [admitted(facility, start({"a": {"topic": topic}}))[0] for _ in range(2)]
        assert states == ["SCHEDULED", "DENIED"]


def test_config_forbids_a_topic_at_once(facility, api, start):
    name, safety = unique("wf"), {"safety": {"denied_topics": ["job.test.*"]}}
    config = {"scope": "workflow", "scope_id": name, "data": safety}
    api.post(f"{V1}/config", json=config).raise_for_status()
    ask(api, "job.test.any")
    run = start({"a": {"topic": "job.test.any"}}, id=name)
    assert admitted(facility, run) == ("DENIED", "system:dispatch", True)
