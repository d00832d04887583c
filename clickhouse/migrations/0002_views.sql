-- What analysts query. Each view deduplicates, so none of their queries needs FINAL.
--
-- The large views look names up in constants and never join for them. A filter on a joined name
-- cannot prune a table that is read with FINAL. A filter on a function of an id can: ClickHouse
-- tries it on the partition key and on the set indexes. Workspaces are looked up in a map, as
-- partition pruning sees through a subscript but not through transform(). Segments, which are
-- many, go through transform(), which hashes where a map searches.
--
-- Views run with their reader's rights, so the row policies of analyst.sql hold in them.

CREATE OR REPLACE VIEW workspaces
(
    workspace_id String,
    name String,
    time_zone String COMMENT 'Where calendar days begin and end',
    history_start Nullable(DateTime64(3, 'UTC')) COMMENT 'Retention has dropped the changes up to this moment, if any'
)
SQL SECURITY INVOKER AS
(
    -- A deleted workspace frees its name before its rows are purged. Ids rise with time.
    SELECT workspace_id, name, time_zone, history_start
    FROM workspace_rows FINAL
    ORDER BY workspace_id DESC
    LIMIT 1 BY name
)
COMMENT 'One row for each workspace. Its contacts are in the view contacts_<name>.';

CREATE OR REPLACE VIEW segments
(
    workspace String,
    segment String,
    description String,
    status LowCardinality(String) COMMENT 'draft, active or archived',
    readiness LowCardinality(String) COMMENT 'pending, ready, stale or failed. A pending segment has no rows yet, which is not the same as no members',
    refresh LowCardinality(String) COMMENT 'live, scheduled, manual, lazy or on_demand. An on_demand segment has no rows',
    version UInt32 COMMENT '1, then one more for each edit, archiving or restoring',
    created_at DateTime64(3, 'UTC'),
    updated_at DateTime64(3, 'UTC'),
    workspace_id LowCardinality(String),
    segment_id String COMMENT 'Stays the same when the segment is renamed'
)
SQL SECURITY INVOKER AS
(
    SELECT
        w.name AS workspace, s.name AS segment, description, status, readiness, refresh, version,
        created_at, updated_at, s.workspace_id AS workspace_id, segment_id
    FROM segment_rows AS s FINAL
    INNER JOIN workspaces AS w ON w.workspace_id = s.workspace_id
    WHERE NOT is_deleted
)
COMMENT 'One row for each segment that has not been deleted.';

CREATE OR REPLACE VIEW recorded_members
(
    workspace String,
    segment String,
    contact_id String,
    source Enum8('none' = 0, 'rule_match' = 1, 'manual_add' = 2, 'import' = 3) COMMENT 'The strongest reason for being a member',
    added_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the member last entered',
    expires_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the membership runs out, if it does. It may have passed',
    location_id LowCardinality(String) COMMENT 'The outlet that the rule is limited to, if any',
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String)
)
SQL SECURITY INVOKER AS
(
    WITH
        (SELECT mapFromArrays(groupArray(workspace_id), groupArray(name)) FROM workspaces) AS workspace_names,
        (SELECT (groupArray(segment_id), groupArray(segments.segment)) FROM segments) AS segment_names
    SELECT
        workspace_names[workspace_id] AS workspace,
        transform(segment_id, segment_names.1, segment_names.2, '') AS segment,
        contact_id, source, added_at, expires_at, location_id, workspace_id, segment_id
    FROM segment_members FINAL
    WHERE is_member AND segment != ''
)
COMMENT 'Members as membership_history has them: one who has expired stays until the leave is written.';

CREATE OR REPLACE VIEW current_members
(
    workspace String,
    segment String,
    contact_id String,
    source Enum8('none' = 0, 'rule_match' = 1, 'manual_add' = 2, 'import' = 3) COMMENT 'The strongest reason for being a member',
    added_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the member last entered',
    expires_at Nullable(DateTime64(3, 'UTC')) COMMENT 'When the membership runs out, if it does',
    location_id LowCardinality(String) COMMENT 'The outlet that the rule is limited to, if any',
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String)
)
SQL SECURITY INVOKER AS
(
    SELECT * FROM recorded_members WHERE expires_at IS NULL OR expires_at > now64(3)
)
COMMENT 'One row for each member of each segment, now.';

CREATE OR REPLACE VIEW membership_history
(
    workspace String,
    segment String COMMENT 'The latest name. A deleted segment may share it with a newer one',
    contact_id String COMMENT 'Empty once the contact has been forgotten',
    contact_ordinal UInt32 COMMENT 'Tells contacts apart even then. An id that is deleted and written again gets a new one',
    change Enum8('enter' = 1, 'leave' = -1),
    cause Enum8(
        'write' = 1, 'clock' = 2, 'expiry' = 3, 'edit' = 4, 'rebuild' = 5, 'dependency' = 6,
        'override' = 7, 'import' = 8, 'contact_deleted' = 9, 'segment_deleted' = 10
    ),
    changed_at DateTime64(3, 'UTC') COMMENT 'The time of the commit',
    revision UInt64 COMMENT 'The commit that made the change. It orders changes whose times are equal',
    rule_version UInt32 COMMENT 'The version of the segment that last changed whom it selects',
    run_id LowCardinality(String) COMMENT 'The rebuild that made the change, if one did',
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String)
)
SQL SECURITY INVOKER AS
(
    WITH
        (SELECT mapFromArrays(groupArray(workspace_id), groupArray(name)) FROM workspaces) AS workspace_names,
        (SELECT (groupArray(segment_id), groupArray(name)) FROM segment_rows FINAL) AS segment_names
    SELECT
        workspace_names[workspace_id] AS workspace,
        transform(segment_id, segment_names.1, segment_names.2, '') AS segment,
        contact_id, contact_ordinal, change, cause, changed_at, revision, rule_version, run_id,
        workspace_id, segment_id
    FROM membership_changes FINAL
    WHERE workspace != '' AND segment != ''
)
COMMENT 'One row for each enter and leave that retention has kept, those of deleted segments too.';

CREATE OR REPLACE VIEW segment_sizes
(
    workspace String,
    segment String,
    minute DateTime('UTC') COMMENT 'The start of the minute',
    members UInt64 COMMENT 'The size at the end of the minute. It holds until the next row',
    revision UInt64 COMMENT 'The last commit of the minute that touched the segment',
    workspace_id LowCardinality(String),
    segment_id LowCardinality(String)
)
SQL SECURITY INVOKER AS
(
    WITH
        (SELECT mapFromArrays(groupArray(workspace_id), groupArray(name)) FROM workspaces) AS workspace_names,
        (SELECT (groupArray(segment_id), groupArray(segments.segment)) FROM segments) AS segment_names
    SELECT
        workspace_names[workspace_id] AS workspace,
        transform(segment_id, segment_names.1, segment_names.2, '') AS segment,
        minute, members, revision, workspace_id, segment_id
    FROM segment_size_rows FINAL
    WHERE segment != ''
)
COMMENT 'One row for each minute in which a segment changed. Retention drops none.';

CREATE TABLE IF NOT EXISTS contact_deletions
(
    ordinal UInt32 COMMENT 'contact_ordinal in other tables',
    is_deleted Bool COMMENT 'True of a tombstone, which stays for good'
)
ENGINE = Merge(currentDatabase(), '^contact_rows_')
COMMENT 'Stores nothing: it reads every contact_rows_<id> that the user may, for the view contact_events.';

CREATE OR REPLACE VIEW contact_events
(
    workspace String,
    contact_id String,
    name LowCardinality(String),
    time DateTime64(3, 'UTC') COMMENT 'When it happened, which may be long before it was sent',
    event_id String COMMENT 'With the contact, name and time, the identity of the event',
    properties Map(LowCardinality(String), String) COMMENT 'Every property but lists, as text',
    number_properties Map(LowCardinality(String), Float64) COMMENT 'The properties that are numbers. A missing one reads as 0',
    date_properties Map(LowCardinality(String), Date32) COMMENT 'The properties that are calendar days',
    time_properties Map(LowCardinality(String), DateTime64(3, 'UTC')) COMMENT 'The properties that are instants',
    list_properties Map(LowCardinality(String), Array(String)) COMMENT 'The properties that are lists',
    workspace_id LowCardinality(String)
)
SQL SECURITY INVOKER AS
(
    WITH (SELECT mapFromArrays(groupArray(workspace_id), groupArray(name)) FROM workspaces) AS workspace_names
    SELECT
        workspace_names[workspace_id] AS workspace, contact_id, name, time, event_id, properties,
        number_properties, date_properties, time_properties, list_properties, workspace_id
    FROM events FINAL
    -- By ordinal, so that an id that is written again does not inherit the old events.
    WHERE workspace != '' AND (workspace_id, contact_ordinal) NOT IN
        (SELECT replaceOne(_table, 'contact_rows_', ''), ordinal FROM contact_deletions WHERE is_deleted)
)
COMMENT 'One row for each event, however often it was sent, without those of deleted contacts.';

CREATE OR REPLACE VIEW flush_progress
(
    workspace String,
    revision UInt64 COMMENT 'Every commit up to this one is here. Each write returns its revision',
    complete_until DateTime64(3, 'UTC') COMMENT 'Every commit made before this moment is here. It stands still while the workspace is idle',
    contacts_revision UInt64 COMMENT 'As revision, for contacts and events alone',
    memberships_revision UInt64 COMMENT 'As revision, for segments, members, history and sizes alone',
    workspace_id String
)
SQL SECURITY INVOKER AS
(
    SELECT
        w.name AS workspace,
        min(f.revision) AS revision,
        min(f.complete_until) AS complete_until,
        maxIf(f.revision, f.lane = 'contacts') AS contacts_revision,
        maxIf(f.revision, f.lane = 'memberships') AS memberships_revision,
        w.workspace_id AS workspace_id
    FROM flush_rows AS f FINAL
    INNER JOIN workspaces AS w ON w.workspace_id = f.workspace_id
    GROUP BY w.workspace_id, w.name
)
COMMENT 'How far ClickHouse has caught up with each workspace that has been written to.';
