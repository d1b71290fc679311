"""Domain tests need no store: past events, then a command, then new events or a refusal."""

from datetime import UTC, datetime

from domain.core.aggregate import DEFAULT_TENANT, Journal

NOW = datetime(2026, 6, 1, tzinfo=UTC)


def given(kind, *past, id="it", now=NOW):
    aggregate = kind.blank(DEFAULT_TENANT, id)
    aggregate.journal = Journal(now)
    for event in past:
        aggregate.record(event)
    aggregate.journal = Journal(now)
    return aggregate


def recorded(aggregate):
    """The events since `given`."""
    return [event for _, event, _ in aggregate.journal.entries]
