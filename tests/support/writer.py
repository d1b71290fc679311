"""Handing commands straight to the writer."""

import asyncio
from decimal import Decimal

from application.core.log import Origin
from application.ledger.charges import PostUsage
from domain.core.caller import system

ORIGIN = Origin(system("test", "default"), "test", "test")


def together(facility, *commands):
    async def in_one_batch():
        replies = [facility.services.writer.execute(command, ORIGIN) for command in commands]
        return await asyncio.gather(*replies, return_exceptions=True)

    return facility.run(in_one_batch())


def charge(id, amount, /, **fields):
    return PostUsage(compute_allocation_id=id, used_su_amount=Decimal(amount), **fields)
