-- Each server says here how it was started and which stores it reaches. The fleet follows the one that started last.
CREATE TABLE servers (
    id uuid PRIMARY KEY,
    -- Its address as the catalog sees it, with its admin port.
    name text NOT NULL,
    started_at timestamptz NOT NULL,
    -- It counts as running until then.
    expires_at timestamptz NOT NULL,
    settings jsonb NOT NULL,
    -- The stores that its settings name, as rows of `stores`.
    stores jsonb NOT NULL,
    reaches text[] NOT NULL
);

-- Every store that the fleet has used, until an operator forgets it.
CREATE TABLE stores (
    url text PRIMARY KEY,
    -- The URL with all of its options.
    address text NOT NULL,
    -- Whose new backups go there, where the empty text is all regions without a store. None, for a former store.
    regions text[] NOT NULL
);

-- Null from a server that does not say: it is then in its region's present store.
ALTER TABLE backups ADD store_url text;

-- Reaching a store counts for more than having it in one's settings, which is all that a new store can have.
CREATE FUNCTION access_to(server servers, url text) RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN url = ANY(server.reaches) THEN 2 WHEN server.stores @> jsonb_build_array(jsonb_build_object('url', url)) THEN 1 ELSE 0 END
$$;

CREATE FUNCTION has_better_server(url text, asking uuid) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (SELECT FROM servers other, servers own
                   WHERE own.id = asking AND other.expires_at > now() AND access_to(other, url) > access_to(own, url))
$$;

ALTER TABLE jobs
    -- It is left to the servers with the best access to this store.
    ADD needs_store text,
    -- It cannot go on, and will not give up either.
    ADD stuck boolean NOT NULL GENERATED ALWAYS AS (trouble IS NOT NULL AND (undoing OR NOT cancellable)) STORED,
    -- It goes before a job on its subject that is stuck, and before those that wait behind that one.
    ADD rescues boolean NOT NULL DEFAULT false,
    -- While it is stuck, it holds up no other job.
    ADD steps_aside boolean NOT NULL DEFAULT false;

UPDATE jobs SET rescues = kind IN ('restore-tenant', 'undelete-tenant'),
                steps_aside = kind IN ('restore-tenant', 'retire-storage', 'verify-backup')
WHERE finished_at IS NULL;
