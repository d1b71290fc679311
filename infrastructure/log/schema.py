"""The tables that cannot be rebuilt: the log, and what is kept beside it."""

from collections.abc import Collection

from application.core.vault import Vault
from domain.core.errors import SetupError
from domain.core.values import new_id
from infrastructure.postgres import Connection

#: Held by whoever appends. It is not on `events`, where it would keep cancelling autovacuum.
LOCK_LOG = "LOCK TABLE installation IN EXCLUSIVE MODE"

_OLDEST_POSTGRES = 14

#: Applied once each, in order. A released one never changes: add another.
MIGRATIONS: dict[str, str] = {
    "event log": """
        CREATE SCHEMA read_models;
        CREATE TABLE installation (
            id text PRIMARY KEY, key_check text NOT NULL, read_models text NOT NULL DEFAULT '');

        CREATE TABLE events (
            position bigint PRIMARY KEY,
            version bigint NOT NULL,
            time timestamptz NOT NULL,
            stream text COLLATE "C" NOT NULL,
            type text COLLATE "C" NOT NULL,
            tenant text COLLATE "C" NOT NULL,
            actor text COLLATE "C" NOT NULL,
            correlation_id text COLLATE "C" NOT NULL,
            hash bytea NOT NULL,
            record json NOT NULL,
            UNIQUE (stream, version));
        CREATE INDEX ON events (type, position);
        CREATE INDEX ON events (time);
        CREATE INDEX ON events (correlation_id);
        CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE EXCEPTION 'the event log is append-only'; END $$;
        CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON events
            FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

        CREATE TABLE snapshots (
            stream text COLLATE "C", position bigint, version bigint NOT NULL,
            shape text NOT NULL, state json NOT NULL, PRIMARY KEY (stream, position));
        CREATE TABLE claims (digest uuid PRIMARY KEY, holder text NOT NULL);
        CREATE TABLE person_keys (subject text COLLATE "C" PRIMARY KEY, wrapped_key text NOT NULL);
        CREATE TABLE replies (
            key uuid PRIMARY KEY, request text NOT NULL, result text NOT NULL,
            expires_at timestamptz NOT NULL);
        CREATE INDEX ON replies (expires_at);

        CREATE TABLE checkpoints (
            name text PRIMARY KEY, position bigint NOT NULL, shape text NOT NULL DEFAULT '');
        CREATE TABLE tasks (
            manager text COLLATE "C", tenant text COLLATE "C", key text COLLATE "C",
            serial text NOT NULL, due_at timestamptz NOT NULL, topic text NOT NULL,
            work json NOT NULL, correlation_id text NOT NULL, causation_id text NOT NULL,
            attempts bigint NOT NULL, parked boolean NOT NULL, error text NOT NULL,
            PRIMARY KEY (key, manager, tenant));
        CREATE INDEX ON tasks (manager, due_at) WHERE NOT parked;
    """,
    "blobs": """
        CREATE TABLE blobs (
            hash text COLLATE "C" PRIMARY KEY, tenant text COLLATE "C" NOT NULL,
            box bytea NOT NULL);
        ALTER TABLE blobs ALTER box SET STORAGE EXTERNAL;
        CREATE TABLE blob_holders (
            holder text COLLATE "C", tenant text COLLATE "C", hash text COLLATE "C",
            expires_at timestamptz, PRIMARY KEY (holder, tenant, hash));
        CREATE INDEX ON blob_holders (hash);
        CREATE INDEX ON blob_holders (expires_at) WHERE expires_at IS NOT NULL;
    """,
    "signed checkpoints": """
        CREATE TABLE signed_checkpoints (position bigint PRIMARY KEY, signed json NOT NULL);
        CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON signed_checkpoints
            FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
    """,
    "siem": """
        CREATE TABLE siem_progress (
            backend text PRIMARY KEY, position bigint NOT NULL, delivered_at timestamptz,
            error text NOT NULL);
    """,
    "heartbeats": """
        CREATE TABLE heartbeats (
            tenant text COLLATE "C", worker_id text COLLATE "C", seen_at timestamptz NOT NULL,
            report jsonb NOT NULL, PRIMARY KEY (tenant, worker_id));
        CREATE TABLE renewals (
            tenant text COLLATE "C", job_id text COLLATE "C", attempt bigint,
            renewed_at timestamptz NOT NULL, PRIMARY KEY (tenant, job_id, attempt));
    """,
    "key usage": """
        CREATE TABLE key_usage (
            key_id text PRIMARY KEY, uses bigint NOT NULL, last_used_at timestamptz NOT NULL);
    """,
    "gates": """
        CREATE TABLE gates (
            model_id text PRIMARY KEY, version bigint NOT NULL, entries text NOT NULL);
    """,
}


def migrate(connection: Connection, only: Collection[str] = MIGRATIONS.keys()) -> set[str]:
    """Applies what is missing, in the caller's transaction. Returns what was there before."""
    if connection.info.server_version < _OLDEST_POSTGRES * 10_000:
        raise SetupError(f"the database must be Postgres {_OLDEST_POSTGRES} or later")
    if connection.info.parameter_status("server_encoding") != "UTF8":
        raise SetupError("the database must be created with ENCODING 'UTF8'")
    connection.execute(
        "SELECT pg_advisory_xact_lock(hashtext('comptroller schema'));"
        " CREATE SCHEMA IF NOT EXISTS comptroller;"
        " CREATE TABLE IF NOT EXISTS migrations (name text PRIMARY KEY)"
    )
    applied = {name for (name,) in connection.execute("SELECT name FROM migrations")}
    if applied - MIGRATIONS.keys():
        raise SetupError("this database was written by a newer Comptroller: upgrade this one")
    for name, statements in MIGRATIONS.items():
        if name in only and name not in applied:
            connection.execute(statements)
            connection.execute("INSERT INTO migrations VALUES (%s)", [name])
    return applied


def is_set_up(connection: Connection) -> bool:
    [(found,)] = connection.execute("SELECT to_regclass('comptroller.installation') IS NOT NULL")
    return bool(found)


def set_up(connection: Connection, vault: Vault) -> str:
    """Brings the schema up to date, one replica at a time. Returns the installation's id."""
    with connection.transaction():
        key_check = vault.digest("key check")
        if not migrate(connection):
            connection.execute("INSERT INTO installation VALUES (%s, %s)", [new_id(), key_check])
        [(id, stored_check)] = connection.execute("SELECT id, key_check FROM installation")
        if stored_check != key_check:
            raise SetupError(
                "the secret key is not the one that this database was set up with:"
                " set COMPTROLLER_SECRET_KEY to that one"
            )
    return str(id)
