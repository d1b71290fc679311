"""Knowing a run again: by its cluster, id and submit time."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from application.core.commands import Claim, Transaction
from domain.ledger.sacct.runs import Run
from domain.ledger.sacct.values import in_utc

#: Holds the claim of a run whose times were exact. Any other holder is the zone it was read in.
_EXACT = "exact"


class Repeats:
    """A local time may have been read differently before, and is still the same run.

    That happens in the hour that occurs twice, and when a cluster's zone is corrected.
    """

    def __init__(self, tx: Transaction, cluster_id: str, timezone: str, read_in: Sequence[str]):
        self._tx = tx
        self._cluster_id = cluster_id
        self._zone = ZoneInfo(timezone)
        self._earlier_zones = [ZoneInfo(name) for name in read_in if name != timezone]
        self._is_plain = timezone == "UTC" and not self._earlier_zones

    def look_up(self, runs: Sequence[Run]) -> list[list[tuple[Claim, str | None]]]:
        """For each run, the claims that show it was charged, and by which holder if not any."""
        signs = [list(self._signs_of(run)) for run in runs]
        self._tx.prefetch(claim for of_run in signs for claim, _ in of_run)
        return signs

    def was_charged(self, signs: list[tuple[Claim, str | None]]) -> bool:
        for claim, wanted in signs:
            if (holder := self._tx.holder(claim)) and wanted in (None, holder):
                return True
        return False

    def note(self, run: Run, signs: list[tuple[Claim, str | None]]) -> None:
        for claim, _ in signs[: len(run.ids)]:
            self._tx.assign(claim, self._zone.key if run.is_local_time else _EXACT)

    def _signs_of(self, run: Run) -> Iterator[tuple[Claim, str | None]]:
        for id in run.ids:
            yield self._claim(id, run.submit), None
        if self._is_plain:
            return
        on_the_wall = run.submit.astimezone(self._zone).replace(tzinfo=None)
        readings = {(in_utc(on_the_wall, zone), zone.key) for zone in self._earlier_zones}
        if run.is_local_time:
            readings.add((in_utc(on_the_wall, self._zone, fold=1), _EXACT))
        else:
            readings.add((in_utc(on_the_wall, self._zone), self._zone.key))
        for submit, holder in readings:
            if submit != run.submit:
                yield from ((self._claim(id, submit), holder) for id in run.ids)

    def _claim(self, id: str, submit: datetime) -> Claim:
        second = int(submit.timestamp())
        values = self._cluster_id, id, str(second)
        return Claim("slurm.run", values, order=f"{second % 2**32:08x}")
