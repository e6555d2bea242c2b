"""A masked clone against a plain one."""

from checks import expect
from options import Options
from postgres import query
from report import Row, Target, progress, ratio
from server import serve
from timing import timed

SCHEMA = """
CREATE TABLE people (id bigint PRIMARY KEY, email text NOT NULL UNIQUE, name text NOT NULL, phone text, plan text);
CREATE TABLE messages (id bigint PRIMARY KEY, sender text NOT NULL REFERENCES people (email), body text, sent date);
COMMENT ON COLUMN people.email IS '@mask email';
COMMENT ON COLUMN people.name IS '@mask name';
COMMENT ON COLUMN people.phone IS '@mask null';
COMMENT ON COLUMN people.plan IS '@mask keep';
COMMENT ON COLUMN messages.body IS '@mask text';
"""
# A person with four messages takes about a kilobyte.
FILL = """
INSERT INTO people SELECT n, 'real' || n || '@corp.test', 'Real ' || md5(n::text), '555-' || n, 'team'
FROM generate_series(1, {people}) n;
INSERT INTO messages SELECT n, 'real' || n % {people} + 1 || '@corp.test', 'real ' || md5(n::text) || md5(-n || '')
    || md5(n || '.'), '2020-01-01' FROM generate_series(1, 4 * {people}) n
"""
JOINED = "SELECT count(*) FROM messages JOIN people ON email = sender"
REAL = f"{JOINED} WHERE email LIKE '%@corp.test' OR name LIKE 'Real %' OR body LIKE 'real %' OR phone IS NOT NULL"


def mask(options: Options) -> list[Row]:
    people = options.megabytes * 200
    progress(f"clones of {people * 5:,} rows")
    times: dict[bool, list[float]] = {True: [], False: []}
    with serve(options, spares=0) as server:
        folder = server.postgres.folder / "migrations"
        folder.mkdir()
        (folder / "V1__people.sql").write_text(SCHEMA)
        server.cli("migrate", folder)
        server.cli("tenant", "create", "source", "--isolation", "database")
        query(server.owner_url("source"), FILL.format(people=people))
        query(server.owner_url("source"), "VACUUM (FREEZE, ANALYZE)")
        for n in range(options.repeats):
            for is_masked, samples in times.items():
                slug = f"{'masked' if is_masked else 'plain'}-{n}"
                server.settle()
                query(server.postgres.url(), "CHECKPOINT")
                with timed(samples):
                    server.cli("tenant", "clone", "source", slug, *(["--mask"] if is_masked else []))
                counts = [query(server.owner_url(slug), sql) for sql in (JOINED, REAL)]
                expect("joined rows, and real ones", counts, [people * 4, 0 if is_masked else people * 4])
                server.cli("tenant", "delete", slug, "--purge", "--yes")
    return [ratio(f"{people * 5:,} rows: masked clone / plain clone", times[True], times[False], Target("at most", 2))]
