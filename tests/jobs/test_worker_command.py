"""`comptroller worker`, as a real process."""

import signal
import sys

import psutil

from tests.support.client import eventually, unique
from tests.support.jobs import V1, cancel, job, new_topic, reaches, submit, worker_process

PROGRAM = """
import json, os, sys, time
context = json.load(sys.stdin)["context"]
if "file" in context:
    open(context["file"], "w").write(str(os.getpid()))
    time.sleep(60)
if "fail" in context:
    sys.exit("no such sample")
if "lines" in context:
    sys.stdout.write("y\\n" * context["lines"])
seen = [os.getenv(f"COMPTROLLER_{name}") for name in ("JOB_ID", "API_KEY")]
print(context.get("say") or json.dumps(seen))
"""


def test_a_program_runs_fails_and_is_cancelled_under_its_own_credential(facility, api, tmp_path):
    topic, name, file = new_topic(), unique(), tmp_path / "pid"
    token = api.create(f"{V1}/workers/credentials", worker_id=name)["token"]
    contexts = ({}, {"say": "plain words"}, {"fail": 1}, {"say": "1" * 30}, {"file": str(file)})
    json, text, failed, refused, slow = (submit(api, topic, context=c) for c in contexts)
    swollen = submit(api, topic, context={"lines": 4_000_000})
    arguments = ("--topic", topic, "--parallel", "2", "--", sys.executable, "-c", PROGRAM)
    with worker_process(facility.url, token, *arguments) as worker:
        assert reaches(api, json, "SUCCEEDED")["result"] == [json, None]
        assert reaches(api, text, "SUCCEEDED")["result"] == "plain words\n"
        assert reaches(api, failed, "FAILED")["error_message"] == "exit status 1: no such sample"
        assert "64 bits" in reaches(api, refused, "FAILED")["error_message"]
        too_long = reaches(api, swollen, "FAILED")["error_message"]
        assert too_long == "its output is over 8388608 bytes as JSON"
        pid = int(eventually(lambda: file.exists() and file.read_text()))
        cancel(api, slow)
        eventually(lambda: not psutil.pid_exists(pid))
        worker.send_signal(signal.SIGTERM)
        assert worker.wait(20) == 0
    assert job(api, json)["worker_id"] == name


def test_it_stops_with_the_reason_when_its_key_is_refused(facility):
    env = {"COMPTROLLER_API_KEY": "wrong"}
    ran = facility.cli("worker", "--topic", "job.default", "--", "cat", env=env)
    assert ran.returncode == 1 and "not valid" in ran.stderr and "Traceback" not in ran.stderr


def test_a_job_ends_with_its_program_and_so_do_the_children_it_left(facility, api):
    id = submit(api, topic := new_topic())
    arguments = ("--topic", topic, "--", "sh", "-c", "sleep 600 & echo $!")
    with worker_process(facility.url, facility.settings.admin_key, *arguments):
        child = reaches(api, id, "SUCCEEDED")["result"]
        eventually(lambda: _is_gone(child))


def _is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
