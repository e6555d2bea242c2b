-- The cluster that a job was expected to work on when it was queued. A process gives each only some of its slots.
ALTER TABLE jobs ADD slot_cluster uuid;
