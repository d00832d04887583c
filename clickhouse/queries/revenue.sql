-- What each segment's present members spent from `from` until before `before`: the sum of the
-- property `amount` of the event. Someone in two segments counts in both.
WITH spending AS (
    SELECT contact_id, count() AS purchases, sum(number_properties['amount']) AS spent
    FROM contact_events
    WHERE workspace = {workspace:String} AND name = {event:String}
        AND time >= {from:DateTime64(3, 'UTC')} AND time < {before:DateTime64(3, 'UTC')}
    GROUP BY contact_id)
SELECT
    segment,
    count() AS members,
    countIf(purchases > 0) AS buyers,
    sum(purchases) AS orders,
    round(sum(spent), 2) AS revenue,
    round(sum(spent) / members, 2) AS revenue_per_member
FROM current_members
LEFT JOIN spending USING contact_id
WHERE workspace = {workspace:String}
GROUP BY segment
ORDER BY revenue DESC, segment
