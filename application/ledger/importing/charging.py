"""The commands of an import. Each chunk of runs is charged whole, or not at all."""

from collections.abc import Sequence
from contextlib import suppress

from application.allocations.accounts import account_claim, tenant_of_account
from application.allocations.diffs import append_diff
from application.allocations.directory import CreateCluster, cluster_name_claim
from application.core.commands import Command, Transaction
from application.ledger.charges import charge
from application.ledger.importing.repeats import Repeats
from application.ledger.importing.report import AccountTotal, Tally
from application.ledger.importing.roster import Roster
from application.ledger.importing.tariff import Tariff
from application.slurm.settings import SlurmSettings
from domain.allocations.allocation import USAGE_UPDATE, Allocation
from domain.allocations.directory import Cluster, ClusterTimeZoneSet
from domain.allocations.names import folded
from domain.core.values import Value, plain
from domain.ledger.entries import ZERO
from domain.ledger.sacct.accounting import Accounting
from domain.ledger.sacct.runs import CPU, GPU, BadRecord, Run


class ImportTerms(Value):
    cluster_name: str
    timezone: str
    #: Whether the zone was given, and so is to be remembered.
    sets_timezone: bool = False
    create_missing: bool = False
    dry_run: bool = False
    #: Charges each account in the tenant that has it, and not only in the caller's.
    across_tenants: bool = False


class _Rehearsed(Exception):
    """Undoes a dry run."""


class ChargeRuns(Command[Tally]):
    terms: ImportTerms
    runs: Sequence[Run]
    #: What the earlier chunks of a dry run would have charged.
    rehearsed: set[int]

    def decide(self, tx: Transaction) -> Tally:
        tally = Tally()
        with suppress(_Rehearsed), tx.attempt():
            cluster_id = self._cluster(tx, tally)
            accounts = {folded(run.account) for run in self.runs}
            tx.prefetch(account_claim(cluster_id, account) for account in accounts)
            for tenant, runs in self._by_tenant(tx, cluster_id).items():
                with tx.acting(tenant=tenant):
                    _Charging(tx, self, cluster_id, tally).charge_all(runs)
            if self.terms.dry_run:
                raise _Rehearsed
        return tally

    def _cluster(self, tx: Transaction, tally: Tally) -> str:
        terms = self.terms
        if (id := tx.holder(cluster_name_claim(terms.cluster_name))) is None:
            tx.caller.require("facility.write")
            id = CreateCluster(name=terms.cluster_name).decide(tx).id
            tally.created.add(("clusters", terms.cluster_name))
        cluster = tx.get(Cluster, id)
        if terms.sets_timezone and terms.timezone != (cluster.state.timezone or "UTC"):
            tx.caller.require("facility.write")
            cluster.record(ClusterTimeZoneSet(timezone=terms.timezone))
        return id

    def _by_tenant(self, tx: Transaction, cluster_id: str) -> dict[str, list[Run]]:
        if not self.terms.across_tenants:
            return {tx.caller.tenant: list(self.runs)}
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            tenant = tenant_of_account(tx, cluster_id, run.account) or tx.caller.tenant
            groups.setdefault(tenant, []).append(run)
        return groups


class _Charging:
    def __init__(self, tx: Transaction, chunk: ChargeRuns, cluster_id: str, tally: Tally) -> None:
        self._tx = tx
        self._chunk = chunk
        self._tally = tally
        self._accounting = tx.open(Accounting, cluster_id)
        self._roster = Roster(tx, cluster_id, tally, creates=chunk.terms.create_missing)
        self._repeats = Repeats(tx, cluster_id, chunk.terms.timezone, self._accounting.timezones)
        #: By allocation and partition.
        self._tariffs: dict[tuple[str, str], Tariff] = {}

    def charge_all(self, runs: Sequence[Run]) -> None:
        terms, tally, charged = self._chunk.terms, self._tally, []
        if billed_account := self._tx.settings(SlurmSettings).billed_account(terms.cluster_name):
            others = [run for run in runs if folded(run.account) != billed_account]
            tally.duplicates += len(runs) - len(others)
            runs = others
        self._roster.look_up({folded(run.user) for run in runs})
        for run, signs in zip(runs, self._repeats.look_up(runs), strict=True):
            marks = [hash((id, run.submit)) for id in run.ids] if terms.dry_run else ()
            if self._repeats.was_charged(signs) or not self._chunk.rehearsed.isdisjoint(marks):
                tally.duplicates += 1
                continue
            try:
                self._charge(run)
            except BadRecord as problem:
                tally.reject(run.line, str(problem))
                continue
            self._repeats.note(run, signs)
            tally.rehearsed.update(marks)
            charged.append(run)
            if not terms.dry_run:
                self._tx.send_ahead()
        if charged:
            self._accounting.note_name(folded(charged[0].cluster or terms.cluster_name))
        if any(run.is_local_time for run in charged):
            self._accounting.note_timezone(terms.timezone)
        self._roster.add_members()

    def _charge(self, run: Run) -> None:
        account = folded(run.account)
        if (allocation := self._roster.allocation_for(account, run.start)) is None:
            raise BadRecord(
                f"unknown account {account!r}: no allocation on the cluster is named so"
            )
        quotes = self._tariff(allocation, run.partition).quotes_for(run)
        user_id = self._roster.user_for(folded(run.user), account, allocation)
        su = ZERO
        for quoted in quotes:
            charge(self._tx, allocation, quoted, work="slurm", job_id=run.ids[0], user_id=user_id)
            su += quoted.price.su_amount
        total = self._tally.totals[account, allocation.tenant, allocation.id]
        total.jobs += 1
        total.cpu_seconds += int(run.elapsed_seconds * run.tres.get(CPU, 0))
        total.gpu_seconds += int(run.elapsed_seconds * run.tres.get(GPU, 0))
        total.su += su

    def _tariff(self, allocation: Allocation, partition: str) -> Tariff:
        key = allocation.id, partition
        if key not in self._tariffs:
            self._tariffs[key] = Tariff(self._tx, allocation, partition)
        return self._tariffs[key]


class NoteImport(Command[None]):
    """Appends a diff to each allocation that an import charged."""

    #: By account, tenant and allocation.
    totals: dict[tuple[str, str, str], AccountTotal]

    def decide(self, tx: Transaction) -> None:
        for (_, tenant, id), total in self.totals.items():
            runs = f"{total.jobs} Slurm job{'s' * (total.jobs != 1)}"
            with tx.acting(tenant=tenant):
                description = f"Imported {runs}, for {plain(total.su):f} SU"
                append_diff(tx, tx.get(Allocation, id), USAGE_UPDATE, description)
