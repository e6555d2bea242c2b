-- One row for each tenant and UTC day. It outlives its tenant, whose last days are still to be billed.
CREATE TABLE usage (
    tenant_id uuid,
    day date,
    -- The tenant's slug at the time.
    slug text,
    requests bigint NOT NULL DEFAULT 0,
    size_bytes bigint,
    PRIMARY KEY (tenant_id, day)
) WITH (fillfactor = 80);
CREATE INDEX usage_by_day ON usage (day);

-- The last report of each router, so that one that arrives twice counts once.
CREATE TABLE usage_reports (
    holder uuid PRIMARY KEY,
    number bigint NOT NULL,
    received_at timestamptz NOT NULL DEFAULT now()
);

ALTER TABLE placements ADD size_due_at timestamptz NOT NULL DEFAULT '-infinity';
CREATE INDEX placements_to_measure ON placements (size_due_at, host_id) WHERE purpose = 'tenant';
