"""Personal data, sealed with a key per person, so that destroying the key erases it."""

import os
import re
from contextlib import suppress
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag

from application.core.vault import Vault
from domain.core.aggregate import Aggregate
from domain.core.codec import encode
from domain.core.values import Value, memoized, personal_fields
from infrastructure.postgres import Connection
from infrastructure.vault import Cipher

_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_decode_member = msgspec.json.Decoder(dict[str, msgspec.Raw] | None).decode


class _Sealed(Value):
    subject: str
    box: str


@memoized
def _marks_of(kind: type[Value]) -> re.Pattern[bytes]:
    """JSON without any of these has no personal field, which is quicker to see than to find."""
    names = [encode(path.rpartition(".")[2]) for path in personal_fields(kind)]
    return re.compile(b"|".join(map(re.escape, names)) or b"(?!)")


@memoized
def _places_of(kind: type[Value]) -> list[tuple[list[str], dict[str, str]]]:
    """The way to each object that has personal members, and their paths by their names."""
    places: dict[str, dict[str, str]] = {}
    for path in personal_fields(kind):
        within, _, name = path.rpartition(".")
        places.setdefault(within, {})[name] = path
    return [(within.split(".") if within else [], paths) for within, paths in places.items()]


def _take_personal(data: dict[str, Any], kind: type[Value]) -> dict[str, Any]:
    """Removes the personal members, and returns them by their dotted paths."""
    personal = {}
    for names, paths in _places_of(kind):
        inner = data
        for name in names:
            inner = _opened(inner, name) or {}
        for name, path in paths.items():
            if name in inner:
                personal[path] = inner.pop(name)
    return personal


def _put(data: dict[str, Any], path: str, value: msgspec.Raw) -> None:
    *names, last = path.split(".")
    for name in names:
        data = _opened(data, name)
    data[last] = value


def _opened(data: dict[str, Any], name: str) -> Any:
    """A member that is an object or null, decoded in its place."""
    if isinstance(data.get(name), msgspec.Raw):
        data[name] = _decode_member(data[name])
    return data.get(name)


def subject_of(tenant: str, person_id: str) -> str:
    return f"{tenant}/{person_id}"


class Sealer:
    """Moves personal fields in and out of a value's `sealed` member.

    One lives for one transaction or page of events. Whoever keeps its `ciphers` for longer must
    empty them when a key is destroyed.
    """

    def __init__(self, connection: Connection, vault: Vault, ciphers: dict[str, Cipher]) -> None:
        self._connection = connection
        self._vault = vault
        self._ciphers = ciphers
        self._keyless: set[str] = set()
        #: Rows for `person_keys` that must be stored with what was sealed.
        self.new_keys: list[dict[str, str]] = []

    def seal(self, value: Value, plain: bytes, owner: Aggregate[Any]) -> bytes:
        """`plain` is the value's JSON. The person is the one in `user_id`, or else its owner."""
        if not _marks_of(type(value)).search(plain):
            return plain
        data: dict[str, Any] = _decode_fields(plain)
        if not (personal := _take_personal(data, type(value))):
            return plain
        subject = subject_of(owner.tenant, getattr(value, "user_id", None) or owner.id)
        cipher = self._cipher(subject) or self._new_cipher(subject)
        data["sealed"] = _Sealed(subject=subject, box=cipher.encrypt(encode(personal)))
        return encode(data)

    def unseal(self, stored: bytes | msgspec.Raw) -> bytes:
        """The JSON with its personal fields back in, or without them if the person is erased."""
        data = _decode_fields(stored)
        if "sealed" not in data:
            return bytes(stored)
        sealed = msgspec.json.decode(data.pop("sealed"), type=_Sealed)
        if cipher := self._cipher(sealed.subject):
            with suppress(InvalidTag):  # sealed before an erasure, with the key it destroyed
                for path, value in _decode_fields(cipher.decrypt(sealed.box)).items():
                    _put(data, path, value)
        return encode(data)

    def forget_new_keys(self, keep: int) -> None:
        """Drops the keys made since there were `keep`, when what they sealed is undone."""
        while len(self.new_keys) > keep:
            del self._ciphers[self.new_keys.pop()["subject"]]

    def _cipher(self, subject: str) -> Cipher | None:
        if subject not in self._ciphers and subject not in self._keyless:
            row = self._connection.execute(
                "SELECT wrapped_key FROM person_keys WHERE subject = %s", [subject]
            ).fetchone()
            if row:
                self._ciphers[subject] = Cipher(self._vault.decrypt(row[0]))
            else:
                self._keyless.add(subject)
        return self._ciphers.get(subject)

    def _new_cipher(self, subject: str) -> Cipher:
        key = os.urandom(32)
        self.new_keys.append({"subject": subject, "wrapped_key": self._vault.encrypt(key)})
        cipher = self._ciphers[subject] = Cipher(key)
        return cipher
