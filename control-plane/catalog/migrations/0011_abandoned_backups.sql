-- Backups that were discarded before they were finished. A late write may still reach the store, so their files are
-- removed again and again.
CREATE TABLE abandoned_backups (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    store text NOT NULL,
    abandoned_at timestamptz NOT NULL DEFAULT now(),
    sweep_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX abandoned_backups_by_sweep ON abandoned_backups (sweep_at);
