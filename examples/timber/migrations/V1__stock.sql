CREATE TABLE reference_values (
    list text NOT NULL CHECK (list IN ('product', 'species', 'humidity', 'type', 'processing', 'certification', 'quality')),
    value text NOT NULL,
    position integer NOT NULL,
    active boolean NOT NULL DEFAULT true,
    PRIMARY KEY (list, value)
);
COMMENT ON TABLE reference_values IS '@feature inventory';

INSERT INTO reference_values (list, value, position)
SELECT list, value, position FROM (VALUES
    ('product', ARRAY['Board', 'Beam', 'Strip', 'Panel']),
    ('species', ARRAY['Oak', 'Ash', 'Birch', 'Pine', 'Spruce']),
    ('humidity', ARRAY['Fresh', 'Air dried', 'Kiln dried']),
    ('type', ARRAY['Edged', 'Unedged', 'Finger jointed']),
    ('processing', ARRAY['Sawn', 'Planed', 'Glued', 'Sanded']),
    ('certification', ARRAY['FSC', 'PEFC']),
    ('quality', ARRAY['A', 'B', 'C'])
) AS lists (list, choices), unnest(choices) WITH ORDINALITY AS choice (value, position);

CREATE TABLE productions (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    site_id uuid NOT NULL,
    process text NOT NULL,
    -- Null while it is a draft.
    outcome_percent numeric(12, 2),
    waste_percent numeric(12, 2) GENERATED ALWAYS AS (100 - outcome_percent) STORED,
    input_volume numeric,
    output_volume numeric,
    created_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE productions IS '@hidden';

-- Each of the two companies has its own row, under the same id.
CREATE TABLE shipments (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    code text NOT NULL,
    -- `entered` comes from a company with no users, and has no other end.
    direction text NOT NULL CHECK (direction IN ('outgoing', 'incoming', 'entered')),
    partner_id uuid NOT NULL,
    partner_name text NOT NULL,
    -- Null until the receiver accepts it.
    site_id uuid,
    status text NOT NULL DEFAULT 'draft' CHECK (status IN ('draft', 'pending', 'accepted', 'completed', 'rejected')),
    reason text CONSTRAINT reason_given CHECK (length(reason) BETWEEN 1 AND 500),
    created_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE shipments IS '@hidden';

CREATE TABLE shipment_counters (
    pair text PRIMARY KEY,
    last integer NOT NULL
);
COMMENT ON TABLE shipment_counters IS '@hidden';

-- Goods on paper: what a shipment carries, or what a production gives.
CREATE TABLE lines (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    shipment_id uuid REFERENCES shipments ON DELETE CASCADE,
    production_id uuid REFERENCES productions ON DELETE CASCADE,
    -- A value from each reference list, as text, since another company has other lists.
    traits jsonb NOT NULL DEFAULT '{}' CHECK (jsonb_typeof(traits) = 'object'),
    thickness text NOT NULL,
    width text NOT NULL,
    length text NOT NULL,
    pieces text NOT NULL CONSTRAINT pieces_counted CHECK (pieces ~ '^([1-9][0-9]{0,5}|-)$'),
    entered_volume numeric(12, 6),
    volume numeric(12, 6) GENERATED ALWAYS AS (
        CASE WHEN thickness || width || length || pieces ~ '^[0-9]+$'
            THEN thickness::numeric * width::numeric * length::numeric * pieces::numeric / 1000000000
            ELSE entered_volume END
    ) STORED,
    CONSTRAINT dimensions CHECK (thickness || ' ' || width || ' ' || length || ' ' ~ '^([1-9][0-9]{0,4}(-[1-9][0-9]{0,4})? ){3}$'),
    CONSTRAINT volume_known CHECK (coalesce(volume, 0) BETWEEN 0.000001 AND 999999)
);
CREATE INDEX lines_by_shipment ON lines (shipment_id);
CREATE INDEX lines_by_production ON lines (production_id);
COMMENT ON TABLE lines IS '@hidden';

-- Goods in the yard. Here `shipment_id` and `production_id` say what a package is reserved for, or was consumed by.
CREATE TABLE packages (
    LIKE lines INCLUDING CONSTRAINTS INCLUDING DEFAULTS INCLUDING GENERATED INCLUDING IDENTITY,
    site_id uuid NOT NULL DEFAULT nullif(current_setting('app.site_id', true), '')::uuid,
    status text NOT NULL DEFAULT 'available' CHECK (status IN ('available', 'reserved', 'consumed', 'produced')),
    -- The code of the shipment that brought it.
    origin text,
    made_here boolean NOT NULL DEFAULT false,
    PRIMARY KEY (id),
    FOREIGN KEY (shipment_id) REFERENCES shipments,
    FOREIGN KEY (production_id) REFERENCES productions
);
CREATE INDEX packages_by_shipment ON packages (shipment_id);
CREATE INDEX packages_by_production ON packages (production_id);
COMMENT ON TABLE packages IS '@feature inventory @live';

ALTER TABLE packages ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_sites ON packages USING (site_id = ANY (nullif(current_setting('app.site_ids', true), '')::uuid[]));
ALTER TABLE productions ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_sites ON productions USING (site_id = ANY (nullif(current_setting('app.site_ids', true), '')::uuid[]));
