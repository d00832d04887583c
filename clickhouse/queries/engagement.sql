-- The share of each segment's present members who did any of `events`, such as
-- ['open', 'click', 'reply'], from `from` until before `before`.
WITH active AS (
    SELECT contact_id
    FROM contact_events
    WHERE workspace = {workspace:String} AND name IN {events:Array(String)}
        AND time >= {from:DateTime64(3, 'UTC')} AND time < {before:DateTime64(3, 'UTC')})
SELECT
    segment,
    count() AS members,
    countIf(contact_id IN active) AS engaged,
    round(engaged / members, 4) AS engagement_rate
FROM current_members
WHERE workspace = {workspace:String}
GROUP BY segment
ORDER BY engagement_rate DESC, segment
