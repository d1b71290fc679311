"""Immutable values, and the field types that every context shares."""

import time
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from functools import cache
from types import UnionType
from typing import Annotated, Any, TypeVar, cast, dataclass_transform, get_args, get_type_hints
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta, field

from domain.core.noise import Noise

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
V = TypeVar("V", bound=msgspec.Struct)
Fields = dict[str, Any]


class _KeywordOnly(msgspec.StructMeta):
    """Spares every subclass from repeating `kw_only`, which msgspec does not inherit."""

    def __new__(
        cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any
    ) -> Any:
        if "topic" in options:
            namespace["TOPIC"] = options.pop("topic")
        return super().__new__(cls, name, bases, namespace, kw_only=True, **options)


@dataclass_transform(kw_only_default=True, field_specifiers=(field,))
class Value(msgspec.Struct, metaclass=_KeywordOnly):
    """A typed record. Never change one in place, nor a list or dict in it: use `replace`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__()


replace = msgspec.structs.replace


def memoized(function: F) -> F:
    """`functools.cache` that keeps the signature, so that a function of types can be checked."""
    return cast(F, cache(function))


@memoized
def shared_fields(a: type[msgspec.Struct], b: type[msgspec.Struct]) -> tuple[str, ...]:
    """The field names that two kinds of value have in common."""
    return tuple(name for name in a.__struct_fields__ if name in b.__struct_fields__)


@memoized
def shared_values(a: type[msgspec.Struct], b: type[msgspec.Struct]) -> Callable[[Any], Fields]:
    """A function from a value of either kind to the fields that they have in common.

    It is compiled, as a dataclass's methods are, since nearly every write calls it.
    """
    pairs = ", ".join(f"{name!r}: value.{name}" for name in shared_fields(a, b))
    return cast(Callable[[Any], Fields], eval(f"lambda value: {{{pairs}}}"))


def like(kind: type[V], source: msgspec.Struct, /, **others: Any) -> V:
    """Builds a `kind` from the same-named fields of `source`, overridden by `others`."""
    fields = shared_values(kind, type(source))(source)
    fields |= others
    return kind(**fields)


def overlaid(stored: V, update: msgspec.Struct) -> V:
    """A partial update: the fields of `update` that are not blank or zero replace those stored."""
    given = ((name, getattr(update, name)) for name in shared_fields(type(stored), type(update)))
    return replace(stored, **{name: value for name, value in given if value})


_noise = Noise(10)


def new_id() -> str:
    """A version 7 UUID. They sort by time, so an index on them grows at one end."""
    stamp, noise = f"{time.time_ns() // 1_000_000:012x}", _noise.draw().hex()
    variant = "89ab"[int(noise[3], 16) % 4]
    return f"{stamp[:8]}-{stamp[8:]}-7{noise[:3]}-{variant}{noise[4:7]}-{noise[7:19]}"


def decimal_between(minimum: int, maximum: int, *, places: int) -> Meta:
    """Bounds a `Decimal` field of a request, which is then rounded to `places`."""
    return Meta(
        extra_json_schema={"minimum": minimum, "maximum": maximum}, extra={"places": places}
    )


def plain(number: Decimal) -> Decimal:
    """The same number without trailing zeros or an exponent, so 5.0 is written as 5."""
    whole = int(number)
    return Decimal(whole) if whole == number else number.normalize()


def public_url(url: str) -> str:
    """Without the user and password that it may hold."""
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


PERSONAL = object()
#: Marks a field of an event or state as personal data, sealed with that person's key.
#: It needs a default, which is its value once the person is erased.
Personal = Annotated[T, PERSONAL]


@memoized
def personal_fields(kind: type[Value]) -> tuple[str, ...]:
    """Its own, and as `field.name` those of the values in its fields, but not in lists or maps."""
    hints, names = get_type_hints(kind, include_extras=True), list[str]()
    for each in msgspec.structs.fields(kind):
        hint = hints[each.name]
        if PERSONAL in getattr(hint, "__metadata__", ()):
            if each.required:
                raise TypeError(f"the personal fields of {kind.__name__} need defaults")
            names.append(each.encode_name)
        for inner in get_args(hint) if isinstance(hint, UnionType) else [hint]:
            if isinstance(inner, _KeywordOnly) and inner is not kind:
                within = personal_fields(cast(type[Value], inner))
                names += [f"{each.encode_name}.{name}" for name in within]
    return tuple(names)


MAX_AMOUNT = 10**15

Id = Annotated[str, Meta(min_length=1, max_length=255)]
Name = Annotated[str, Meta(min_length=1, max_length=255, pattern=r"\S")]
Title = Annotated[str, Meta(min_length=1, max_length=1000, pattern=r"\S")]
#: A short string that may be left blank.
Label = Annotated[str, Meta(max_length=255)]
Text = Annotated[str, Meta(max_length=65_535)]
Time = Annotated[datetime, Meta(tz=True)]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Amount = Annotated[Decimal, decimal_between(0, MAX_AMOUNT, places=6)]
