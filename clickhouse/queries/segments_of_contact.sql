-- All segments that the contact is in now.
-- The primary index finds the contact's place within each segment.
SELECT segment, source, added_at, expires_at
FROM current_members
WHERE workspace = {workspace:String} AND contact_id = {contact:String}
ORDER BY segment
