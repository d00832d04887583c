-- Every table is a ReplacingMergeTree versioned by revision. The flusher may insert the same rows
-- again at any later time, and that must change nothing. None has a TTL: a TTL can expire the
-- newest version of a row alone, which brings an older one back.
--
-- Each workspace also has a table contact_rows_<id> and a view contacts_<name>. The service
-- creates those, since their columns follow the workspace's fields.

CREATE TABLE IF NOT EXISTS workspace_rows
(
    workspace_id String,
    name String,
    time_zone String,
    revision UInt64,
    is_deleted Bool
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY workspace_id
COMMENT 'Versions of workspaces. Query the view workspaces.';

CREATE TABLE IF NOT EXISTS segment_rows
(
    workspace_id LowCardinality(String),
    segment_id String,
    name String,
    description String,
    status LowCardinality(String),
    readiness LowCardinality(String) COMMENT 'A pending segment has no rows yet, which is not the same as no members',
    version UInt32,
    created_at DateTime64(3, 'UTC'),
    updated_at DateTime64(3, 'UTC'),
    revision UInt64,
    is_deleted Bool
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, segment_id)
COMMENT 'Versions of segment definitions. Query the view segments.';

CREATE TABLE IF NOT EXISTS events
(
    workspace_id LowCardinality(String),
    name LowCardinality(String),
    contact_ordinal UInt32 CODEC(Delta, LZ4),
    time DateTime64(3, 'UTC'),
    event_id String,
    contact_id String,
    properties Map(LowCardinality(String), String) COMMENT 'Every property but lists, as text',
    number_properties Map(LowCardinality(String), Float64) COMMENT 'The properties that are numbers',
    date_properties Map(LowCardinality(String), Date32) COMMENT 'The properties that are calendar days',
    time_properties Map(LowCardinality(String), DateTime64(3, 'UTC')) COMMENT 'The properties that are instants',
    list_properties Map(LowCardinality(String), Array(String)) COMMENT 'The properties that are lists',
    revision UInt64,
    INDEX by_revision revision TYPE minmax GRANULARITY 1
)
ENGINE = ReplacingMergeTree(revision)
PARTITION BY toYYYYMM(time)
ORDER BY (workspace_id, name, contact_ordinal, time, event_id)
SETTINGS index_granularity = 1024
COMMENT 'What contacts did. A resent event replaces the earlier one, so read with FINAL.';

CREATE TABLE IF NOT EXISTS segment_members
(
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String),
    contact_id String,
    contact_ordinal UInt32,
    is_member Bool COMMENT 'False once the contact has left',
    location_id LowCardinality(String) COMMENT 'The outlet that the segment is limited to, if any',
    source Enum8('none' = 0, 'rule_match' = 1, 'manual_add' = 2, 'import' = 3),
    added_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the member last entered',
    expires_at Nullable(DateTime64(3, 'UTC')) COMMENT 'The member is gone from this moment, even before the leave is written',
    matched Bool COMMENT 'The rule holds',
    lapsed Bool COMMENT 'The rule holds, but the TTL has run out',
    imported Bool,
    pinned_in Bool,
    pinned_out Bool,
    match_ends_at Nullable(DateTime64(3, 'UTC')),
    pin_ends_at Nullable(DateTime64(3, 'UTC')),
    revision UInt64,
    INDEX by_revision revision TYPE minmax GRANULARITY 1
)
ENGINE = ReplacingMergeTree(revision)
PARTITION BY workspace_id
ORDER BY (workspace_id, segment_id, contact_id)
SETTINGS index_granularity = 2048
COMMENT 'Versions of the standing of each contact in each segment. Query the view current_members.';

CREATE TABLE IF NOT EXISTS membership_changes
(
    workspace_id LowCardinality(String),
    revision UInt64,
    segment_id LowCardinality(String),
    contact_ordinal UInt32 CODEC(Delta, LZ4),
    contact_id String,
    change Enum8('enter' = 1, 'leave' = -1),
    cause Enum8(
        'write' = 1, 'clock' = 2, 'expiry' = 3, 'edit' = 4, 'rebuild' = 5, 'dependency' = 6,
        'override' = 7, 'import' = 8, 'contact_deleted' = 9, 'segment_deleted' = 10
    ),
    changed_at DateTime64(3, 'UTC'),
    rule_version UInt32,
    run_id LowCardinality(String) COMMENT 'The rebuild that made the change, if one did',
    INDEX by_segment segment_id TYPE set(256) GRANULARITY 1
)
ENGINE = ReplacingMergeTree
PARTITION BY toYYYYMM(changed_at)
ORDER BY (workspace_id, revision, segment_id, contact_ordinal)
COMMENT 'Every enter and leave, in the order in which Watch sends them. Query the view membership_history.';

CREATE TABLE IF NOT EXISTS membership_checkpoints
(
    workspace_id LowCardinality(String),
    segment_id String,
    revision UInt64,
    membership String CODEC(ZSTD(1))
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, segment_id)
SETTINGS index_granularity = 1
COMMENT 'Bitmaps that shorten start-up. A cache of segment_members, safe to truncate.';

CREATE OR REPLACE VIEW workspaces AS
SELECT workspace_id, name, time_zone
FROM workspace_rows FINAL
WHERE NOT is_deleted;

CREATE OR REPLACE VIEW segments AS
SELECT
    w.name AS workspace, s.name AS name, s.description AS description, s.status AS status,
    s.readiness AS readiness, s.version AS version, s.created_at AS created_at,
    s.updated_at AS updated_at, s.workspace_id AS workspace_id, s.segment_id AS segment_id
FROM segment_rows AS s FINAL
INNER JOIN workspaces AS w ON w.workspace_id = s.workspace_id
WHERE NOT s.is_deleted;

CREATE OR REPLACE VIEW current_members AS
SELECT
    s.workspace AS workspace, s.name AS segment, m.contact_id AS contact_id, m.source AS source,
    m.added_at AS added_at, m.expires_at AS expires_at, m.location_id AS location_id,
    m.workspace_id AS workspace_id, m.segment_id AS segment_id
FROM segment_members AS m FINAL
INNER JOIN segments AS s ON s.workspace_id = m.workspace_id AND s.segment_id = m.segment_id
WHERE m.is_member AND (m.expires_at IS NULL OR m.expires_at > now64(3));

CREATE OR REPLACE VIEW membership_history AS
SELECT
    w.name AS workspace, s.name AS segment, c.contact_id AS contact_id, c.change AS change,
    c.cause AS cause, c.changed_at AS changed_at, c.revision AS revision,
    c.rule_version AS rule_version, c.run_id AS run_id, c.workspace_id AS workspace_id,
    c.segment_id AS segment_id
FROM membership_changes AS c FINAL
INNER JOIN (SELECT workspace_id, segment_id, name FROM segment_rows FINAL) AS s
    ON s.workspace_id = c.workspace_id AND s.segment_id = c.segment_id
INNER JOIN workspaces AS w ON w.workspace_id = c.workspace_id;
