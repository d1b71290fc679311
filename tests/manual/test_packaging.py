"""Installing as a user would, outside the checkout, and then following the README."""

import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest
from uv import find_uv_bin

from infrastructure.embedded.child import as_user
from tests.manual.support import blocks, run, serving, terminal
from tests.support.replicas import PLAIN_PATH
from tests.support.stores import PROJECT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

#: Another user may be unable to reach the Python that runs the tests.
SYSTEM_PYTHON = "/usr/bin/python3"
#: It does what the operators' guide does with pip, in a fraction of the time.
WITH_UV = """
../uv venv -q --python {python} .venv
../uv pip install -q --python .venv -c clone/requirements.lock {wanted}
"""


def version_of(python):
    return subprocess.check_output([python, "-c", "import sys; print(sys.version_info[:2])"])


@pytest.fixture(scope="module")
def sources():
    """A clone, and one download for all cases: our wheel, its dependencies, and its builder."""
    with tempfile.TemporaryDirectory(prefix="cmp-") as name:
        folder = Path(name)
        shutil.copy(find_uv_bin(), folder)
        subprocess.run(["git", "clone", "-q", "--no-local", PROJECT, folder / "clone"], check=True)
        wanted = ["-c", "clone/requirements.lock", "-w", "wheels", "./clone", "hatchling"]
        wanted.append("async-timeout")  # Only Debian 12's Python 3.11.2 needs it.
        subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", *wanted], cwd=name, check=True)
        subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
        yield folder


def with_pip(python, wanted):
    """The block of the operators' guide, in another place."""
    script = blocks("docs/operators.md", "sh")[0].replace("/opt/comptroller", ".venv")
    script = script.replace("python3 ", f"{python} ")
    script, found = re.subn(r"(requirements.lock) \.\s", rf"clone/\1 -q {wanted} ", script)
    assert found
    return script


@pytest.mark.parametrize(
    ("who", "source", "installer"),
    [
        ("this user", "wheel", "uv"),
        ("this user", "git", "uv"),
        ("an ordinary user", "wheel", "uv"),
        ("an ordinary user", "git", "pip"),
    ],
)
def test_an_installed_copy_does_what_the_readme_shows(sources, who, source, installer):
    user = pwd.getpwnam("nobody") if who == "an ordinary user" else None
    if user and not (os.geteuid() == 0 and Path(SYSTEM_PYTHON).exists()):
        pytest.skip("needs root, to become another user, and a system Python")
    python, home = SYSTEM_PYTHON if user else sys.executable, Path(tempfile.mkdtemp(dir=sources))
    shutil.copytree(sources / "clone", home / "clone")
    shutil.copytree(PROJECT / "examples", home / "examples")
    if user:
        subprocess.run(["chown", "-R", f"{user.pw_uid}:{user.pw_gid}", home], check=True)
    options, wheels = terminal(home, **as_user(user)), str(sources / "wheels")
    options["env"] |= {"PIP_FIND_LINKS": wheels, "UV_FIND_LINKS": wheels, "PIP_COMPILE": "0"}
    options["env"]["PATH"] = PLAIN_PATH
    if not user:
        options["env"]["UV_CACHE_DIR"] = str(sources / "cache")
    if version_of(python) == version_of(sys.executable):  # Else it needs wheels of its own.
        options["env"] |= {"PIP_NO_INDEX": "1", "UV_OFFLINE": "1"}

    wanted = f"{wheels}/comptroller-*.whl" if source == "wheel" else f"git+file://{home}/clone"
    names = {"python": python, "wanted": wanted}
    run(with_pip(**names) if installer == "pip" else WITH_UV.format(**names), options)
    shutil.rmtree(home / "clone")

    with serving(home / ".venv/bin/comptroller", options) as url:
        script = "".join(code for code in blocks("README.md", "sh") if "make " not in code)
        printed = run(script, options)
        assert all(shown in printed for shown in blocks("README.md", ""))
        page = httpx.get(f"{url}/console", follow_redirects=True, timeout=60)
        assets = re.findall(r'(?:src|href)="(/console/[^"]+)"', page.text)
        assert {httpx.get(url + asset, timeout=60).status_code for asset in assets} == {200}
    shutil.rmtree(home)
