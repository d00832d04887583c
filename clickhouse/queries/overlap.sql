-- How many members each other segment shares with this one: as a share of this one, as a share of
-- the other, and over the two together (the Jaccard index).
WITH
    ours AS (
        SELECT contact_id FROM current_members
        WHERE workspace = {workspace:String} AND segment = {segment:String}),
    (SELECT count() FROM ours) AS our_size
SELECT
    segment,
    countIf(contact_id IN ours) AS shared,
    round(shared / our_size, 4) AS share_of_this,
    round(shared / count(), 4) AS share_of_other,
    round(shared / (our_size + count() - shared), 4) AS jaccard
FROM current_members
WHERE workspace = {workspace:String} AND segment != {segment:String}
GROUP BY segment
HAVING shared > 0
ORDER BY jaccard DESC, segment
