-- Every table is a ReplacingMergeTree versioned by revision. The flusher may insert the same rows
-- again at any later time, and that must change nothing. None has a TTL: a TTL can expire the
-- newest version of a row alone, which brings an older one back.
--
-- Each workspace also has a table contact_rows_<id> and a view contacts_<name>. The service
-- creates those, since their columns follow the workspace's fields.
--
-- The set indexes on ids let a view that is filtered by name skip granules: see 0002_views.sql.

CREATE TABLE IF NOT EXISTS workspace_rows
(
    workspace_id String,
    name String,
    time_zone String COMMENT 'Where calendar days begin and end',
    history_start Nullable(DateTime64(3, 'UTC')) COMMENT 'Retention has dropped the changes up to this moment, if any',
    revision UInt64 COMMENT 'The commit that wrote this version'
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
    status LowCardinality(String) COMMENT 'draft, active or archived',
    readiness LowCardinality(String) COMMENT 'A pending segment has no rows yet, which is not the same as no members',
    refresh LowCardinality(String) COMMENT 'live, scheduled, manual, lazy or on_demand. An on_demand segment has no rows',
    version UInt32 COMMENT '1, then one more for each edit, archiving or restoring',
    created_at DateTime64(3, 'UTC'),
    updated_at DateTime64(3, 'UTC'),
    revision UInt64 COMMENT 'The commit that wrote this version',
    is_deleted Bool
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, segment_id)
COMMENT 'Versions of segment definitions. Query the view segments.';

CREATE TABLE IF NOT EXISTS events
(
    workspace_id LowCardinality(String),
    name LowCardinality(String),
    contact_ordinal UInt32 COMMENT 'The number of the contact in its workspace. An id that is deleted and written again gets a new one' CODEC(Delta, LZ4),
    time DateTime64(3, 'UTC') COMMENT 'When it happened, which may be long before it was sent',
    event_id String COMMENT 'With the contact, name and time, the identity of the event',
    contact_id String,
    properties Map(LowCardinality(String), String) COMMENT 'Every property but lists, as text',
    number_properties Map(LowCardinality(String), Float64) COMMENT 'The properties that are numbers',
    date_properties Map(LowCardinality(String), Date32) COMMENT 'The properties that are calendar days',
    time_properties Map(LowCardinality(String), DateTime64(3, 'UTC')) COMMENT 'The properties that are instants',
    list_properties Map(LowCardinality(String), Array(String)) COMMENT 'The properties that are lists',
    revision UInt64 COMMENT 'The commit that wrote this version',
    INDEX by_revision revision TYPE minmax GRANULARITY 1,
    INDEX by_workspace workspace_id TYPE set(0) GRANULARITY 1
)
ENGINE = ReplacingMergeTree(revision)
PARTITION BY toYYYYMM(time)
ORDER BY (workspace_id, name, contact_ordinal, time, event_id)
SETTINGS index_granularity = 1024
COMMENT 'What contacts did. A resent event replaces the earlier one. Query the view contact_events.';

CREATE TABLE IF NOT EXISTS segment_members
(
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String),
    contact_id String,
    contact_ordinal UInt32 COMMENT 'The number of the contact in its workspace. An id that is deleted and written again gets a new one',
    is_member Bool COMMENT 'False once the contact has left',
    location_id LowCardinality(String) COMMENT 'The outlet that the rule is limited to, if any',
    source Enum8('none' = 0, 'rule_match' = 1, 'manual_add' = 2, 'import' = 3) COMMENT 'The strongest reason for being a member',
    added_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the member last entered',
    expires_at Nullable(DateTime64(3, 'UTC')) COMMENT 'The member is gone from this moment, even before the leave is written',
    matched Bool COMMENT 'The rule holds',
    lapsed Bool COMMENT 'The rule holds, but the TTL has run out',
    imported Bool COMMENT 'An import lists the contact',
    pinned_in Bool COMMENT 'Added by request, whatever the rule says',
    pinned_out Bool COMMENT 'Removed by request, whatever the rule and imports say',
    match_ends_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the TTL runs out',
    pin_ends_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When pinned_in runs out',
    updated_at DateTime64(3, 'UTC'),
    revision UInt64 COMMENT 'The commit that wrote this version',
    INDEX by_revision revision TYPE minmax GRANULARITY 1,
    INDEX by_segment segment_id TYPE set(0) GRANULARITY 1
)
ENGINE = ReplacingMergeTree(revision)
PARTITION BY workspace_id
ORDER BY (workspace_id, segment_id, contact_id)
SETTINGS index_granularity = 2048
COMMENT 'Versions of the standing of each contact in each segment. Query the view current_members.';

CREATE TABLE IF NOT EXISTS membership_changes
(
    workspace_id LowCardinality(String),
    revision UInt64 COMMENT 'The commit that made the change',
    segment_id LowCardinality(String),
    contact_ordinal UInt32 COMMENT 'The number of the contact in its workspace. An id that is deleted and written again gets a new one' CODEC(Delta, LZ4),
    contact_id String COMMENT 'Empty once the contact has been forgotten',
    change Enum8('enter' = 1, 'leave' = -1),
    cause Enum8(
        'write' = 1, 'clock' = 2, 'expiry' = 3, 'edit' = 4, 'rebuild' = 5, 'dependency' = 6,
        'override' = 7, 'import' = 8, 'contact_deleted' = 9, 'segment_deleted' = 10
    ),
    changed_at DateTime64(3, 'UTC') COMMENT 'The time of the commit',
    rule_version UInt32 COMMENT 'The version of the segment that last changed whom it selects',
    run_id LowCardinality(String) COMMENT 'The rebuild that made the change, if one did',
    INDEX by_segment segment_id TYPE set(256) GRANULARITY 1,
    INDEX by_contact contact_id TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_workspace workspace_id TYPE set(0) GRANULARITY 1,
    INDEX by_time changed_at TYPE minmax GRANULARITY 1
)
ENGINE = ReplacingMergeTree
PARTITION BY toYYYYMM(changed_at)
ORDER BY (workspace_id, revision, segment_id, contact_ordinal)
COMMENT 'Every enter and leave, in the order in which Watch sends them. Query the view membership_history.';

CREATE TABLE IF NOT EXISTS segment_size_rows
(
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String),
    minute DateTime('UTC') COMMENT 'The start of the minute',
    members UInt64,
    revision UInt64 COMMENT 'The last commit of the minute that touched the segment',
    INDEX by_workspace workspace_id TYPE set(0) GRANULARITY 1,
    INDEX by_segment segment_id TYPE set(0) GRANULARITY 1
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, segment_id, minute)
COMMENT 'The size of a segment at the end of each minute in which it changed. Query the view segment_sizes.';

CREATE TABLE IF NOT EXISTS flush_rows
(
    workspace_id String,
    lane Enum8('contacts' = 1, 'memberships' = 2) COMMENT 'Contacts and events are copied apart from segments and memberships',
    revision UInt64 COMMENT 'Every commit up to this one is here',
    complete_until DateTime64(3, 'UTC') COMMENT 'Every commit made before this moment is here'
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, lane)
COMMENT 'How far each workspace has been copied here. Query the view flush_progress.';

CREATE TABLE IF NOT EXISTS membership_checkpoints
(
    workspace_id LowCardinality(String),
    segment_id String,
    revision UInt64 COMMENT 'The commit as of which the bitmaps were taken',
    membership String COMMENT 'In an encoding of the service, not for SQL' CODEC(ZSTD(1))
)
ENGINE = ReplacingMergeTree(revision)
ORDER BY (workspace_id, segment_id)
SETTINGS index_granularity = 1
COMMENT 'Bitmaps that shorten start-up. A cache of segment_members, safe to truncate.';
