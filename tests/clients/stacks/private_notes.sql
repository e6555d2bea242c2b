CREATE TABLE private_notes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    author uuid NOT NULL DEFAULT nullif(current_setting('app.user_id', true), '')::uuid,
    body text NOT NULL
);
ALTER TABLE private_notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON private_notes USING (author = nullif(current_setting('app.user_id', true), '')::uuid);
