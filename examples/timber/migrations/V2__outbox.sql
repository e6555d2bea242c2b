-- What another company has yet to be told. A row commits with the step that it reports.
CREATE TABLE outbox (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    recipient_id uuid NOT NULL,
    shipment_id uuid NOT NULL REFERENCES shipments,
    message jsonb NOT NULL
);
-- Whoever could write here through the data API could write to another company.
COMMENT ON TABLE outbox IS '@hidden';
