"""Which constant or setting holds each limit. `generate.py` reads the figures from there."""

from importlib import import_module
from typing import Any, NamedTuple

from interfaces.root.settings import Settings

BYTES = "bytes"


class Limit(NamedTuple):
    what: str
    #: `module:CONSTANT`, or the name of a setting.
    source: str
    unit: str = ""

    @property
    def setting(self) -> str:
        return "" if ":" in self.source else self.source

    @property
    def value(self) -> int:
        module, _, names = self.source.rpartition(":")
        found: Any = import_module(module) if module else Settings()
        for name in names.split("."):
            found = getattr(found, name)
        return int(found)


LIMITS = {
    "Requests": [
        Limit("A JSON body", "max_body_bytes", BYTES),
        Limit("Nesting of a body", "interfaces.http.core.decoding:MAX_DEPTH", "levels"),
        Limit("An amount", "domain.core.values:MAX_AMOUNT"),
        Limit("A page of a list", "projections.core.queries:MAX_PAGE", "items"),
        Limit("Connections to one process", "interfaces.root.listening:_MAX_CONNECTIONS"),
        Limit("Changes that wait for the writer", "max_waiting_commands"),
        Limit("Frames that a stream's reader is behind", "streams.backlog"),
        Limit("A message to a job stream", "interfaces.http.core.sockets:MAX_MESSAGE_BYTES", BYTES),
    ],
    "YAML and JSON files": [
        Limit("A file, also with aliases expanded", "domain.core.documents:MAX_BYTES", BYTES),
        Limit("Values, with aliases expanded", "domain.core.documents:MAX_VALUES"),
        Limit("Nesting", "domain.core.documents:MAX_DEPTH", "levels"),
    ],
    "Rates": [
        Limit(
            "Environment logins, per address",
            "identity.rate_limits.environment_logins_per_hour",
            "an hour",
        ),
        Limit(
            "Environment requests, per user",
            "identity.rate_limits.environment_requests_per_minute",
            "a minute",
        ),
        Limit(
            "Gateway requests, per user",
            "identity.rate_limits.gateway_requests_per_second",
            "a second",
        ),
        Limit(
            "Break-glass logins, per address",
            "identity.rate_limits.break_glass_per_minute",
            "a minute",
        ),
        Limit("Wrong passwords for one name", "identity.rate_limits.wrong_passwords_per_user"),
        Limit(
            "Wrong passwords from one address", "identity.rate_limits.wrong_passwords_per_address"
        ),
        Limit(
            "Streamed while the writer is busy", "streams.busy_megabytes_per_second", "MB a second"
        ),
    ],
    "Identity": [
        Limit("A user name or e-mail address", "domain.identity.user:MAX_NAME", "characters"),
        Limit("Roles in a tenant", "domain.identity.roles:MAX_ROLES"),
        Limit(
            "A user's SCIM attributes", "application.identity.provisioning:_MAX_ENTRY_BYTES", BYTES
        ),
        Limit(
            "A page of a SCIM list", "interfaces.http.identity.scim.protocol:MAX_RESULTS", "items"
        ),
        Limit("A SCIM filter", "interfaces.http.identity.scim.protocol:MAX_FILTER", "characters"),
    ],
    "Accounting files": [
        Limit("A line", "domain.ledger.sacct.decoding:MAX_LINE", "characters"),
        Limit("Expansion of gzip data", "domain.ledger.sacct.decoding:MAX_EXPANSION", "times"),
        Limit(
            "A job in JSON, with its steps",
            "domain.ledger.sacct.document:MAX_JOB_CHARACTERS",
            "characters",
        ),
        Limit("Lines above the header", "domain.ledger.sacct.text:_MOST_TITLE_LINES"),
        Limit(
            "A row broken over several lines",
            "domain.ledger.sacct.text:_LONGEST_BROKEN_ROW",
            "characters",
        ),
        Limit("A count of a resource", "domain.ledger.sacct.values:MOST_UNITS"),
        Limit("A job's elapsed time", "domain.ledger.sacct.runs:_MOST_SECONDS", "seconds"),
        Limit(
            "Rejected lines that a report lists",
            "application.ledger.importing.report:MOST_REJECTIONS_LISTED",
        ),
    ],
    "Reports": [
        Limit("Rows of a usage report", "projections.analytics.reports:MAX_ROWS"),
        Limit("Steps that an explanation shows", "application.audit.explain:_MAX_STEPS"),
        Limit("Charges that an explanation follows", "projections.audit.lookups:_MAX_CHARGES"),
        Limit(
            "A user's text in a SIEM event, then cut", "domain.audit.siem:_MAX_CHARS", "characters"
        ),
    ],
    "Policy": [
        Limit("A bundle", "domain.policy.bundles:MAX_BUNDLE_BYTES", BYTES),
        Limit("Bundles in a tenant", "domain.policy.bundles:MAX_BUNDLES"),
        Limit("A config document", "domain.policy.config:MAX_CONFIG_BYTES", BYTES),
        Limit("A schema", "domain.policy.schemas:MAX_SCHEMA_BYTES", BYTES),
        Limit("A pattern", "domain.core.patterns:MAX_PATTERN", "characters"),
        Limit("Parts of a schema that apply to one value", "domain.policy.effort:MAX_APPLIED"),
        Limit("A schema's patterns, written out", "domain.policy.effort:MAX_PATTERN_SIZE"),
        Limit("Steps in checking a value against a schema", "domain.policy.effort:MAX_STEPS"),
        Limit("Schema violations that are listed", "domain.policy.schemas:MAX_VIOLATIONS"),
        Limit("Findings that are listed", "domain.policy.content:MAX_FINDINGS"),
        Limit("Searches to redact one output", "domain.policy.redaction:_MAX_SEARCHES"),
        Limit(
            "The period of a replay or analysis", "application.policy.hindsight:_MAX_DAYS", "days"
        ),
        Limit("Jobs in an analysis", "application.policy.hindsight:MAX_ANALYSED_JOBS"),
    ],
    "Jobs": [
        Limit("A prompt", "jobs.max_prompt_chars", "characters"),
        Limit("Attempts, when workers die", "jobs.max_attempts"),
        Limit("A run, where nothing else sets its time", "jobs.max_runtime_seconds", "seconds"),
        Limit("Any timeout", "domain.jobs.routing:MAX_SECONDS", "seconds"),
        Limit("A page of a list", "interfaces.http.jobs.common:MAX_LIMIT", "items"),
        Limit("Jobs shown of a memory", "interfaces.http.jobs.memory:MAX_JOBS"),
        Limit("An entry shown in a memory", "interfaces.http.jobs.memory:MAX_ENTRY_BYTES", BYTES),
        Limit("Jobs in one lease", "interfaces.http.jobs.leases:MAX_JOBS"),
        Limit("The wait for a lease", "interfaces.http.jobs.leases:MAX_WAIT_MS", "ms"),
        Limit(
            "A worker's report of a result", "interfaces.http.jobs.leases:MAX_RESULT_BYTES", BYTES
        ),
        Limit("A CAP worker's result", "infrastructure.cap:_MAX_PAYLOAD_BYTES", BYTES),
        Limit(
            "Output under `comptroller worker`", "interfaces.cli.program:_MAX_OUTPUT_BYTES", BYTES
        ),
        Limit(
            "A container's or Slurm job's result",
            "application.jobs.runners:MAX_RESULT_BYTES",
            BYTES,
        ),
        Limit(
            "The log that is kept of such a job", "application.jobs.runners:MAX_LOG_BYTES", BYTES
        ),
        Limit("An error, then cut", "application.jobs.lifecycle:MAX_ERROR_CHARS", "characters"),
        Limit(
            "An input in a list of approvals",
            "interfaces.http.jobs.approvals:_MAX_LISTED_INPUT",
            BYTES,
        ),
        Limit("An artifact", "domain.jobs.artifacts:MAX_ARTIFACT_BYTES", BYTES),
        Limit("Holders of a shared lock", "domain.operations.locks:MAX_HOLDERS"),
        Limit("Locks that are listed", "interfaces.http.operations.locks:_MAX_LISTED"),
    ],
    "Workflows": [
        Limit("A definition", "domain.workflows.validation:MAX_DEFINITION_BYTES", BYTES),
        Limit("Steps in a definition", "domain.workflows.definition:MAX_STEPS"),
        Limit("Items of a `for_each`, passes of a loop", "domain.workflows.definition:MAX_ITEMS"),
        Limit("Items and passes in a run", "domain.workflows.conductor:MAX_CHILDREN"),
        Limit("Nested sub-workflows", "application.workflows.world:MAX_NESTING", "levels"),
        Limit(
            "The timeout of a step or a workflow",
            "domain.workflows.definition:MAX_TIMEOUT_SECONDS",
            "seconds",
        ),
        Limit("Retries of a step", "domain.workflows.definition:MAX_RETRIES"),
        Limit(
            "Runs under way in a tenant, where config sets no other number",
            "application.workflows.world:DEFAULT_CONCURRENT_RUNS",
        ),
        Limit("An error message", "domain.workflows.work:MAX_ERROR_CHARS", "characters"),
        Limit("A delay", "domain.workflows.definition:MAX_DELAY_SECONDS", "seconds"),
        Limit("An expression", "domain.workflows.expressions.syntax:MAX_BYTES", BYTES),
        Limit(
            "Nesting of an expression",
            "domain.workflows.expressions.evaluation:_MAX_HEIGHT",
            "levels",
        ),
        Limit("Nesting of a value", "domain.workflows.expressions.values:MAX_DEPTH", "levels"),
        Limit("Operations to evaluate one step", "domain.workflows.expressions.values:MAX_WORK"),
        Limit("A rendered payload", "application.workflows.planning:MAX_PAYLOAD_BYTES", BYTES),
        Limit(
            "All the payloads of one step", "application.workflows.planning:MAX_PLAN_BYTES", BYTES
        ),
        Limit("A rendered label", "application.workflows.planning:MAX_LABEL_CHARS", "characters"),
        Limit(
            "A result that an expression sees",
            "application.workflows.scope:MAX_INLINE_BYTES",
            BYTES,
        ),
        Limit(
            "All the results that it sees", "application.workflows.scope:MAX_LOADED_BYTES", BYTES
        ),
    ],
    "Packs": [
        Limit("An upload", "domain.packs.archive:MAX_UPLOAD_BYTES", BYTES),
        Limit("A pack, unpacked", "domain.packs.archive:MAX_UNPACKED_BYTES", BYTES),
        Limit("Files in a pack", "domain.packs.archive:MAX_FILES"),
        Limit("One file", "domain.packs.archive:MAX_FILE_BYTES", BYTES),
        Limit("The files that the manifest names", "domain.packs.archive:MAX_CONTENT_BYTES", BYTES),
        Limit("Redirects of a download", "infrastructure.downloads:_MAX_REDIRECTS"),
    ],
    "Environments": [
        Limit("An upload", "environments.max_file_bytes", BYTES),
        Limit("A user's files", "environments.max_workspace_bytes", BYTES),
        Limit("Parts of an upload's form", "interfaces.http.environments.uploads:_MAX_PARTS"),
        Limit(
            "The form, besides its file",
            "interfaces.http.environments.uploads:_MAX_OTHER_BYTES",
            BYTES,
        ),
        Limit("A file's name", "infrastructure.environments.files:_MAX_NAME_BYTES", BYTES),
        Limit("Files that are listed", "infrastructure.environments.files:_MAX_LISTED"),
        Limit(
            "Folders that a listing descends",
            "infrastructure.environments.files:_MAX_DEPTH",
            "levels",
        ),
        Limit("A user's variables", "domain.environments.workspace:MAX_VARIABLES"),
        Limit("All of them, as stored", "domain.environments.workspace:_MAX_STORED_BYTES", BYTES),
        Limit(
            "`env_vars` of one request",
            "application.environments.creation:_MAX_VARIABLE_BYTES",
            BYTES,
        ),
        Limit("Ports that the proxy takes", "environments.proxy_ports"),
        Limit(
            "A proxied WebSocket message",
            "interfaces.http.environments.proxy.relay:_MAX_MESSAGE_BYTES",
            BYTES,
        ),
    ],
    "Inference": [
        Limit("Requests that wait for one model", "inference.max_waiting"),
        Limit(
            "A frame of a backend's stream",
            "application.inference.counting:_MAX_FRAME_BYTES",
            BYTES,
        ),
        Limit("A token's life", "application.inference.tokens:_MAX_DAYS", "days"),
        Limit("The models' disk, filled by downloads", "inference.max_disk_percent", "percent"),
        Limit(
            "A reservation's reason or note",
            "domain.reservations.reservation:_MAX_TEXT_BYTES",
            BYTES,
        ),
    ],
}
