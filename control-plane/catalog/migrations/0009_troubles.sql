-- The few placements that need attention are found without reading the rest.
CREATE INDEX placements_drifted ON placements (id) WHERE drift <> '{}';
CREATE INDEX placements_failed ON placements (id) WHERE failure IS NOT NULL;
