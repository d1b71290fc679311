"""Loading the licence, and how other contexts read its limits."""

from typing import Protocol

from application.core.commands import Claim, Command, Transaction
from application.core.log import Log
from domain.core.aggregate import FACILITY
from domain.core.values import like
from domain.operations.licence import (
    LICENCE_ID,
    NO_TERMS,
    Licence,
    LicenceLoaded,
    LimitName,
    Limits,
    Terms,
)


async def terms_of(log: Log) -> Terms:
    """From memory."""
    return await log.state(Licence, FACILITY, LICENCE_ID) or NO_TERMS


def limits_in(tx: Transaction) -> Limits:
    return (tx.open(Licence, LICENCE_ID).current or NO_TERMS).limits


def count_toward(tx: Transaction, limit: LimitName, change: int) -> None:
    """Keeps a tenant's count of something as a claim, and refuses to raise it past its limit."""
    count = tx.count(Claim("licence.count", (limit,)), change)
    if change > 0:
        limits_in(tx).require(limit, count)


class LicenceFile(Protocol):
    def read(self) -> Terms:
        """Raises Invalid if the file cannot be used."""


class LoadLicence(Command[None]):
    terms: Terms

    def decide(self, tx: Transaction) -> None:
        licence = tx.open(Licence, LICENCE_ID)
        if (licence.current or NO_TERMS) != self.terms:
            licence.record(like(LicenceLoaded, self.terms))
