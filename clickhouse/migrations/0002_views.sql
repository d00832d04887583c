-- What analysts query. Each view deduplicates, so none of their queries needs FINAL.

CREATE OR REPLACE VIEW workspaces AS
SELECT workspace_id, name, time_zone
FROM workspace_rows FINAL;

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
