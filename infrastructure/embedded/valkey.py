"""Valkey inside the data folder, on a private socket. It stores nothing on disk."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

from infrastructure.datadir import DataDir
from infrastructure.embedded.builds import valkey_program
from infrastructure.embedded.child import Child, private_folder, socket_folder


@contextmanager
def embedded_valkey(data: DataDir) -> Iterator[str]:
    home = private_folder(data.path / "valkey")
    address, pid_file = private_folder(socket_folder(home)) / "socket", home / "pid"
    options = {
        "port": "0",
        "unixsocket": str(address),
        "unixsocketperm": "700",
        "pidfile": str(pid_file),
        "save": "",
        "loglevel": "warning",
    }
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]

    def answers() -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(address)) == 0

    server = Child(
        "Valkey",
        [valkey_program(), *flags],
        folder=home,
        pid_file=pid_file,
        log_file=data.path / "valkey.log",
        answers=answers,
    )
    with server:
        yield f"unix://{quote(str(address))}"
