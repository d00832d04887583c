-- Of those who entered each segment from `from` until before `before`, the share who did the event
-- within `days` days after first doing so. Those who have left since count too, or a segment that
-- people leave by converting would always show 0.
WITH
    entries AS (
        SELECT segment, contact_id, min(changed_at) AS entered_at
        FROM membership_history
        WHERE workspace = {workspace:String} AND change = 'enter' AND contact_id != ''
            AND segment_id IN (SELECT segment_id FROM segments WHERE workspace = {workspace:String})
            AND changed_at >= {from:DateTime64(3, 'UTC')} AND changed_at < {before:DateTime64(3, 'UTC')}
        GROUP BY segment, contact_id),
    goals AS (
        SELECT contact_id, groupArray(time) AS times
        FROM contact_events
        WHERE workspace = {workspace:String} AND name = {event:String}
            AND time >= {from:DateTime64(3, 'UTC')}
            AND time < {before:DateTime64(3, 'UTC')} + toIntervalDay({days:UInt16})
        GROUP BY contact_id)
SELECT
    segment,
    count() AS entered,
    -- Strictly after, so that the event that brought someone in is no conversion.
    countIf(arrayExists(time -> time > entered_at AND time <= entered_at + toIntervalDay({days:UInt16}), times)) AS converted,
    round(converted / entered, 4) AS conversion_rate
FROM entries
LEFT JOIN goals USING contact_id
GROUP BY segment
ORDER BY conversion_rate DESC, segment
