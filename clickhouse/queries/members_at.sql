-- The members of the segment at a past moment. It works back from the present, so it needs no
-- change from before that moment, and finds those whose enter retention has dropped.
WITH
    {at:DateTime64(3, 'UTC')} AS moment,
    chosen AS (
        SELECT workspace_id, segment_id FROM segments
        WHERE workspace = {workspace:String} AND segment = {segment:String}),
    (SELECT ifNull(moment < history_start, false) FROM workspaces WHERE name = {workspace:String}) AS is_too_early
SELECT contact_id
FROM (
    -- Those who have been in ever since.
    SELECT contact_id FROM recorded_members
    WHERE (workspace_id, segment_id) IN chosen AND added_at <= moment

    UNION DISTINCT

    -- Those whose next move was to leave. An id that one commit deletes and writes again leaves first.
    SELECT contact_id FROM membership_history
    WHERE (workspace_id, segment_id) IN chosen AND changed_at > moment AND contact_id != ''
    GROUP BY contact_id
    HAVING argMin(change, (revision, change)) = 'leave')
WHERE NOT throwIf(is_too_early, 'The history no longer goes back that far')
ORDER BY contact_id
