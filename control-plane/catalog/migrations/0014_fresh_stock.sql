-- Spares and templates were built with a folder's revokes left out. They expire now, and are built again.
UPDATE placements SET purpose = 'scratch', kept_until = now()
WHERE purpose IN ('spare', 'template') AND job_id IS NULL
  AND id NOT IN (SELECT template_id FROM placements WHERE template_id IS NOT NULL);
