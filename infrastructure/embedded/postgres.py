"""Postgres inside the data folder, on a private socket and behind a password."""

import os
import pwd
import shutil
import stat
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import psycopg
import structlog

from domain.core.errors import SetupError
from infrastructure.datadir import DataDir
from infrastructure.embedded.builds import postgres_folder
from infrastructure.embedded.child import Child, as_user, private_folder, socket_folder

log = structlog.get_logger()

#: Postgres refuses to run as root, so it then runs as this system user.
_SYSTEM_USER = "comptroller-db"
TUNING = {
    "shared_buffers": "256MB",
    "max_wal_size": "4GB",
    "max_connections": "300",
    "log_checkpoints": "off",
}


def embedded_database_url(data: DataDir) -> str:
    host = quote(str(socket_folder(data.path / "postgres")), safe="")
    return f"postgresql://comptroller:{data.secret('postgres.password')}@/postgres?host={host}"


@contextmanager
def embedded_postgres(data: DataDir, tuning: Mapping[str, str] = TUNING) -> Iterator[str]:
    programs = postgres_folder()
    user = _unprivileged_user(data.path, programs)
    with data.worded_errors():
        home = private_folder(data.path / "postgres", user)
        sockets = private_folder(socket_folder(home), user)
        cluster, url = home / "data", embedded_database_url(data)
        if not cluster.exists():
            _create_cluster(programs, cluster, data.secret("postgres.password"), user)
    options = {**tuning, "listen_addresses": "", "unix_socket_directories": f'"{sockets}"'}

    def answers() -> bool:
        return psycopg.pq.PGconn.ping(url.encode()) == psycopg.pq.Ping.OK

    server = Child(
        "Postgres",
        [programs / "postgres", "-D", cluster, *(f"--{k}={v}" for k, v in options.items())],
        folder=cluster,
        pid_file=cluster / "postmaster.pid",
        log_file=data.path / "postgres.log",
        answers=answers,
        user=user,
        stale_files=[sockets / ".s.PGSQL.5432.lock"],
    )
    with server:
        yield url


def _create_cluster(
    programs: Path, cluster: Path, password: str, user: pwd.struct_passwd | None
) -> None:
    """Under another name until it is whole, so that an interrupted first start does no harm."""
    draft, password_file = cluster.with_name("draft"), cluster.with_name("password")
    shutil.rmtree(draft, ignore_errors=True)
    password_file.write_text(password)
    if user:
        os.chown(password_file, user.pw_uid, user.pw_gid)
    options = ["--username=comptroller", "--auth=scram-sha-256", f"--pwfile={password_file}"]
    options += ["--encoding=UTF8", "--locale=C", "--locale-provider=builtin"]
    done = subprocess.run(
        [programs / "initdb", *options, "--builtin-locale=C.UTF-8", draft],
        cwd=cluster.parent,
        capture_output=True,
        text=True,
        **as_user(user),
    )
    password_file.unlink()
    if done.returncode:
        raise SetupError(f"the embedded Postgres could not be set up: {done.stderr.strip()}")
    draft.rename(cluster)


def _unprivileged_user(*must_reach: Path) -> pwd.struct_passwd | None:
    if os.geteuid() != 0:
        return None
    try:
        user = pwd.getpwnam(_SYSTEM_USER)
    except KeyError:
        subprocess.run(["useradd", "--system", "--shell=/bin/false", _SYSTEM_USER], check=False)
        user = pwd.getpwnam(_SYSTEM_USER)
    for folder in {folder for path in must_reach for folder in (path, *path.parents)}:
        if not (mode := folder.stat().st_mode) & stat.S_IXOTH:
            if folder not in must_reach:
                log.warning("letting Postgres pass through a folder (chmod o+x)", path=str(folder))
            folder.chmod(mode | stat.S_IXOTH)
    return user
