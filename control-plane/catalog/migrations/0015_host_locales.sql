-- A copy keeps its source's locale, so a schema tenant's may need a host that is unlike the cluster's others.
-- Null is the cluster's own locale.
ALTER TABLE hosts ADD COLUMN locale jsonb;
