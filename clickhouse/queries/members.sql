-- All members of the segment now.
-- With the ids looked up first, the primary index alone finds the rows.
SELECT contact_id, source, added_at, expires_at
FROM current_members
WHERE (workspace_id, segment_id) IN (
    SELECT workspace_id, segment_id FROM segments
    WHERE workspace = {workspace:String} AND segment = {segment:String})
ORDER BY contact_id
