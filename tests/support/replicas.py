"""`comptroller serve` as real processes."""

import re
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.client import Client
from tests.support.facility import cli_environment

EMBEDDED = {"COMPTROLLER_DATABASE_URL": "", "COMPTROLLER_REDIS_URL": ""}
#: The system's own programs, without those that `.ci/run` adds.
PLAIN_PATH = "/usr/sbin:/usr/bin:/bin"


class Process:
    def __init__(self, variables, *arguments, wait=True):
        handle, name = tempfile.mkstemp(suffix=".log", dir=variables["XDG_STATE_HOME"])
        self.log = Path(name)
        self.variables = variables
        with open(handle, "w") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "interfaces.cli", "serve", *map(str, arguments)],
                env=cli_environment(variables),
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )
        if wait:
            self.wait_until_serving()

    def wait_until_serving(self):
        found = re.search(r"http://\S+", self.process.stdout.readline())
        assert found, self.log.read_text()
        self.url = found[0]
        self.admin = Client(self.url, self.variables.get("COMPTROLLER_ADMIN_KEY"))

    def kill(self, how=signal.SIGKILL):
        """Returns the exit status."""
        self.process.send_signal(how)
        return self.process.wait(40)


class Replicas:
    def __init__(self, settings):
        self.settings = settings
        self.variables = {f"COMPTROLLER_{name.upper()}": v for name, v in settings.items()}
        self.variables["XDG_STATE_HOME"] = settings["data"]
        self.variables["COMPTROLLER_IDENTITY_RATE_LIMITS_ENVIRONMENT_REQUESTS_PER_MINUTE"] = 0
        self._started = []

    @classmethod
    @contextmanager
    def on(cls, stores):
        with stores.installation() as settings:
            replicas = cls(settings)
            try:
                yield replicas
            finally:
                for process in replicas._started:
                    process.kill()

    def start(self, *arguments, wait=True, **variables):
        """Another process. A variable set to "" is as good as unset."""
        process = Process(self.variables | variables, *arguments, wait=False)
        self._started.append(process)
        if wait:
            process.wait_until_serving()
        return process


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True
