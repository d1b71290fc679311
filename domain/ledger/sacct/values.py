"""The values in a record: names, counts, durations, TRES and times."""

import re
import unicodedata
from datetime import UTC, datetime, tzinfo
from fractions import Fraction
from functools import lru_cache

from domain.ledger.sacct.runs import BadRecord, Tres, shown, with_gpu_total

MOST_UNITS = 10**15
#: Slurm's "no value" for a time, and everything after it.
_NO_TIME = 2**32 - 2
_NO_TIME_WORDS = frozenset({"", "none", "unknown"})
_NUMBER = re.compile(r"(\d{1,20}(?:\.\d{1,20})?(?:E[+-]?\d{1,2})?)([KMGTP]?)", re.ASCII | re.I)
_DURATION = re.compile(r"(?:(?:(\d{1,6})-)?(\d{1,6}):)?([0-5]?\d):([0-5]\d)(?:\.\d+)?", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d?\d)(:\d\d:\d\d.{0,16})", re.I)
_TRES_NAME = re.compile(r"[a-z][\w/:.@+-]{0,254}")


def name_in(column: str, text: str) -> str:
    if len(text) > 255:
        raise BadRecord(f"{column} is longer than 255 characters")
    if not text.isprintable():
        raise BadRecord(f"{column}: {shown(text)} has a character that cannot be printed")
    if text.isascii():
        return text
    if "\ufffd" in text:
        raise BadRecord(f"{column}: {shown(text)} is not UTF-8: save the file as UTF-8")
    return unicodedata.normalize("NFC", text)


def _number(column: str, text: str, unit: str = "") -> int | Fraction:
    """Suffixes are powers of 1024. The result, and a number with no suffix, are in `unit`."""
    if not (found := _NUMBER.fullmatch(unicodedata.normalize("NFKC", text))):
        raise BadRecord(f"{column}: {shown(text)} is not a number")
    suffixes = ["", *"KMGTP"]
    power = suffixes.index(found[2].upper() or unit) - suffixes.index(unit)
    number = Fraction(found[1]) * Fraction(1024) ** power
    if number > MOST_UNITS:
        raise BadRecord(f"{column}: {shown(text)} is too large")
    if found[2] and not unit:
        return round(number)
    return int(number) if number.denominator == 1 else number


def count_in(column: str, text: str) -> int:
    if text.isdecimal() and len(text) < 16:
        return int(text)
    if not isinstance(number := _number(column, text), int):
        raise BadRecord(f"{column}: {shown(text)} is not a whole number")
    return number


def seconds_in(column: str, text: str) -> int:
    if not (found := _DURATION.fullmatch(text)):
        raise BadRecord(f"{column}: {shown(text)} is not a duration such as 1-02:03:04")
    days, hours, minutes, seconds = map(int, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@lru_cache(maxsize=4096)
def tres_in(text: str) -> Tres:
    return with_gpu_total(amounts_in(text))


def amounts_in(text: str) -> dict[str, int | Fraction]:
    """Energy is left out: it is a total, not something held for the whole run."""
    tres: dict[str, int | Fraction] = {}
    for entry in filter(None, text.lower().replace(" ", "").split(",")):
        name, equals, amount = entry.partition("=")
        if not (equals and _TRES_NAME.fullmatch(name)):
            raise BadRecord(f"AllocTRES: {shown(text)} is not a list such as cpu=4,mem=8G")
        if name != "energy":
            is_size = name in ("mem", "vmem", "gres/gpumem") or name.startswith("bb/")
            tres[name] = _number(f"AllocTRES {name}", amount, "M" if is_size else "")
    return tres


def time_at(epoch_seconds: int) -> datetime | None:
    return datetime.fromtimestamp(epoch_seconds, UTC) if 0 < epoch_seconds < _NO_TIME else None


def time_in(column: str, text: str) -> datetime | None:
    """Naive, unless the text has an offset or is in epoch seconds."""
    try:
        if len(text) == 19 and text[4::3] in ("--T::", "-- ::") and "1970" < text < "2200":
            return datetime.fromisoformat(text)
        if text.lower() in _NO_TIME_WORDS:
            return None
        if text == "0" or (text.isdecimal() and 9 <= len(text) <= 10):
            return time_at(int(text))
        if (found := _YEAR_FIRST.fullmatch(text)) and "1970" < text < "2200":
            written = "{}-{}-{}T{:0>2}{}".format(*found.groups())
            return datetime.fromisoformat(written.upper()).replace(microsecond=0)
    except ValueError:
        pass
    raise BadRecord(
        f"{column}: {shown(text)} is not a time such as 2026-05-16T12:00:00, with the year first"
        " and with seconds (spreadsheets rewrite times: import the file as sacct wrote it)"
    )


def in_utc(time: datetime, zone: tzinfo, fold: int = 0) -> datetime:
    """`fold=1` takes the second occurrence of the hour that repeats when clocks go back."""
    return (time if time.tzinfo else time.replace(tzinfo=zone, fold=fold)).astimezone(UTC)


def span_in_utc(
    start: datetime, end: datetime, elapsed_seconds: int, zone: tzinfo
) -> tuple[datetime, datetime]:
    """In the hour that occurs twice, takes the reading that agrees best with the elapsed time."""

    def misfit(span: tuple[datetime, datetime]) -> float:
        return abs((span[1] - span[0]).total_seconds() - elapsed_seconds)

    first = in_utc(start, zone), in_utc(end, zone)
    if not misfit(first):
        return first
    readings = ((in_utc(start, zone, a), in_utc(end, zone, b)) for a in (0, 1) for b in (0, 1))
    return min(readings, key=misfit)
