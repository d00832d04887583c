-- Is the contact in the segment now? 1 or 0.
-- With the ids looked up first, the primary index alone finds the row.
SELECT count() > 0 AS is_member
FROM current_members
WHERE (workspace_id, segment_id) IN (
        SELECT workspace_id, segment_id FROM segments
        WHERE workspace = {workspace:String} AND segment = {segment:String})
    AND contact_id = {contact:String}
