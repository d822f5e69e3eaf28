CREATE TABLE tnkf_format (
    version INTEGER NOT NULL
);

CREATE TABLE tnkf_models (
    id BIGSERIAL NOT NULL,
    name TEXT NOT NULL,
    published BOOLEAN NOT NULL,
    writer BIGINT NOT NULL,
    head BIGINT NOT NULL,
    journal_end BIGINT NOT NULL,
    PRIMARY KEY (id),
    UNIQUE (name, published)
);

CREATE TABLE tnkf_snapshots (
    model BIGINT NOT NULL,
    id BIGINT NOT NULL,
    created_us BIGINT NOT NULL,
    kind TEXT NOT NULL,
    n_rows BIGINT NOT NULL,
    n_bytes BIGINT NOT NULL,
    journal_position BIGINT NOT NULL,
    summary TEXT NOT NULL,
    pinned BOOLEAN DEFAULT false NOT NULL,
    journal_bytes BIGINT DEFAULT 0 NOT NULL,
    PRIMARY KEY (model, id)
);

CREATE TABLE tnkf_snapshot_parts (
    model BIGINT NOT NULL,
    snapshot BIGINT NOT NULL,
    part BIGINT NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (model, snapshot, part)
);

CREATE TABLE tnkf_journal (
    model BIGINT NOT NULL,
    position BIGINT NOT NULL,
    n_rows BIGINT NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (model, position)
);

CREATE TABLE tnkf_producers (
    model BIGINT NOT NULL,
    name BYTEA NOT NULL,
    batch BIGINT NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (model, name)
);

CREATE INDEX tnkf_producers_by_age ON tnkf_producers (model, position);

CREATE TABLE tnkf_predictions (
    model BIGINT NOT NULL,
    id BYTEA NOT NULL,
    position BIGINT NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (model, id)
);

CREATE INDEX tnkf_predictions_by_age ON tnkf_predictions (model, position);

CREATE TABLE tnkf_key_states (
    id BIGSERIAL NOT NULL,
    model BIGINT NOT NULL,
    name BYTEA NOT NULL,
    n_rows BIGINT NOT NULL,
    summary TEXT NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (id)
);

CREATE INDEX tnkf_key_states_by_name ON tnkf_key_states (model, name, id);

CREATE TABLE tnkf_key_versions (
    model BIGINT NOT NULL,
    name BYTEA NOT NULL,
    snapshot BIGINT NOT NULL,
    state BIGINT,
    PRIMARY KEY (model, name, snapshot)
);

CREATE INDEX tnkf_key_versions_by_snapshot ON tnkf_key_versions (snapshot);

ALTER TABLE tnkf_snapshot_parts ALTER data SET STORAGE EXTERNAL;

ALTER TABLE tnkf_journal ALTER data SET STORAGE EXTERNAL;

ALTER TABLE tnkf_key_states ALTER data SET STORAGE EXTERNAL;
