"""Random bytes from the system."""

import os


class Noise:
    """Drawn in bulk, since each call to the system hands the interpreter to another thread."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pieces: list[bytes] = []
        os.register_at_fork(after_in_child=self._pieces.clear)  # No two processes may share one.

    def draw(self) -> bytes:
        while True:
            try:
                return self._pieces.pop()
            except IndexError:
                size, bulk = self._size, os.urandom(256 * self._size)
                self._pieces.extend(bulk[at : at + size] for at in range(0, len(bulk), size))
