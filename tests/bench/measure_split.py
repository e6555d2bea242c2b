"""Splitting one shared database, against a plain dump and restore of it plus creating as many empty tenants."""

from checks import expect
from options import Options
from postgres import binaries, query
from processes import Command
from report import Row, Target, progress, ratio
from server import Server, serve
from timing import timed

# Only two tables have the tenant column, and no index has: the source gives the split no help.
SCHEMA = """
CREATE TABLE countries (code text PRIMARY KEY);
CREATE TABLE orgs (id integer PRIMARY KEY, slug text NOT NULL);
CREATE TABLE customers (
    id bigserial PRIMARY KEY, org_id integer NOT NULL REFERENCES orgs, country text REFERENCES countries, name text
);
CREATE TABLE orders (
    id bigserial PRIMARY KEY, org_id integer NOT NULL REFERENCES orgs, customer_id bigint NOT NULL REFERENCES customers,
    placed_at timestamptz NOT NULL DEFAULT now()
);
CREATE TABLE lines (id bigserial PRIMARY KEY, order_id bigint NOT NULL REFERENCES orders, amount numeric, note text);
"""
FILL = """
INSERT INTO countries SELECT 'c' || n FROM generate_series(0, 199) AS n;
INSERT INTO orgs SELECT n, 'org-' || n FROM generate_series(1, {tenants}) AS n;
INSERT INTO customers (org_id, country, name)
    SELECT n % {tenants} + 1, 'c' || n % 200, md5(n::text) FROM generate_series(1, {customers}) AS n;
INSERT INTO orders (org_id, customer_id) SELECT org_id, id FROM generate_series(1, 3), customers;
INSERT INTO lines (order_id, amount, note)
    SELECT id, id * 0.01, md5((id + n)::text) FROM generate_series(1, 2) n, orders;
"""
ROWS_PER_CUSTOMER = 10
LINES = "SELECT count(*) || ' rows, hash ' || sum(hashtextextended(lines::text, 0)) FROM lines"


def _purge(server: Server) -> None:
    for tenant in server.cli("tenant", "list"):
        server.cli("tenant", "purge", tenant["slug"], "--yes")


def split(options: Options) -> list[Row]:
    rows, tenants = (10_000, 5) if options.quick else (1_000_000, 100)
    progress(f"a split of {rows:,} rows into {tenants} tenants")
    split_ms: list[float] = []
    plain_ms: list[float] = []
    empty_ms: list[float] = []
    with serve(options, spares=0) as server:
        postgres = server.postgres
        migrations, dump, slugs = (postgres.folder / name for name in ("migrations", "plain.dump", "tenants.csv"))
        migrations.mkdir()
        (migrations / "V1__shop.sql").write_text(SCHEMA)
        slugs.write_text("slug\n" + "".join(f"empty-{n}\n" for n in range(tenants)))
        server.cli("migrate", migrations)
        source = postgres.create_database("shared")
        query(source, SCHEMA + FILL.format(tenants=tenants, customers=rows // ROWS_PER_CUSTOMER))
        query(source, "VACUUM (FREEZE, ANALYZE)")
        expected = query(source, f"{LINES} JOIN orders ON orders.id = order_id WHERE org_id = {tenants}")

        def settle() -> None:
            server.settle()
            query(postgres.url(), "CHECKPOINT")

        settle()
        megabytes_before = server.megabytes("VmRSS")
        for _ in range(options.repeats):
            copy = postgres.create_database("plain")
            settle()
            with timed(plain_ms):
                Command([binaries() / "pg_dump", "-Fc", "--file", dump, source]).run()
                Command([binaries() / "pg_restore", "--exit-on-error", "--dbname", copy, dump]).run()
            query(postgres.url(), "DROP DATABASE plain")

            settle()
            with timed(empty_ms):
                server.cli("tenant", "import", slugs)
            _purge(server)

            settle()
            with timed(split_ms):
                made = server.cli("split", source, "--tenants", "SELECT id, slug FROM orgs", "--by", "org_id")
            expect("the number of tenants", len(made), tenants)
            expect("the last tenant's lines", query(server.owner_url(f"org-{tenants}"), LINES), expected)
            _purge(server)
        growth = server.megabytes("VmHWM") - megabytes_before

    name = f"split of {rows:,} rows into {tenants} tenants"
    copying_ms = [whole - empty for whole, empty in zip(split_ms, empty_ms, strict=True)]
    return [
        ratio(f"{name}, less provisioning / dump and restore", copying_ms, plain_ms, Target("at most", 3)),
        Row(f"{name}: growth of the server's peak memory", [growth], " MB", Target("under", 100)),
    ]
