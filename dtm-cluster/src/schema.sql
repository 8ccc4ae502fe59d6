CREATE TABLE dtm_schema (version int NOT NULL);
INSERT INTO dtm_schema VALUES (1);

-- One row for each log. A member is alive while it owns the log that has its own id.
CREATE TABLE dtm_logs (
    id text PRIMARY KEY,
    owner text,
    -- Rises whenever the owner changes. Each append checks it.
    epoch bigint NOT NULL DEFAULT 1,
    -- The number of the latest batch.
    seq bigint NOT NULL DEFAULT 0,
    lease_until timestamptz NOT NULL,
    -- It was once taken from an owner that may still be running.
    fenced boolean NOT NULL DEFAULT false,
    finished_at timestamptz,
    name text,
    address text,
    unfinished bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);

CREATE TABLE dtm_records (
    log text,
    seq bigint,
    body bytea NOT NULL,
    PRIMARY KEY (log, seq)
);

-- One row for each top-level resource, with its sublocks.
CREATE TABLE dtm_locks (
    key bytea PRIMARY KEY,
    state bytea NOT NULL,
    members text[] NOT NULL,
    waiting boolean NOT NULL
);
CREATE INDEX dtm_locks_waiting ON dtm_locks (waiting) WHERE waiting;
CREATE SEQUENCE dtm_fences INCREMENT 32768;

-- Each member's latest reading of who waits for whom in its stores.
CREATE UNLOGGED TABLE dtm_waits (
    member text PRIMARY KEY,
    at timestamptz NOT NULL,
    body bytea NOT NULL
);
