-- For each day from `from` through `to`, in the workspace's time zone: the segment's size at the
-- end of the day, and how many entered and left. Before retention, only the size is known.
WITH
    assumeNotNull((SELECT time_zone FROM workspaces WHERE name = {workspace:String})) AS zone,
    chosen AS (
        SELECT workspace_id, segment_id FROM segments
        WHERE workspace = {workspace:String} AND segment = {segment:String}),
    sizes AS (
        -- Earlier rows count towards the first day, which may have none of its own.
        SELECT greatest(toDate(minute, zone), {from:Date}) AS day, argMax(members, minute) AS size
        FROM segment_sizes
        WHERE (workspace_id, segment_id) IN chosen AND day <= {to:Date}
        GROUP BY day),
    moves AS (
        SELECT toDate(changed_at, zone) AS day, countIf(change = 'enter') AS enters, countIf(change = 'leave') AS leaves
        FROM membership_history
        WHERE (workspace_id, segment_id) IN chosen AND day BETWEEN {from:Date} AND {to:Date}
        GROUP BY day)
SELECT day, size, enters, leaves
FROM sizes
LEFT JOIN moves USING day
ORDER BY day WITH FILL FROM {from:Date} TO {to:Date} + 1 INTERPOLATE (size)
