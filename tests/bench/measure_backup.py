"""Backing up and restoring one large tenant, against plain pg_dump and pg_restore."""

from urllib.parse import urlparse

import workload
from checks import expect
from options import Options
from postgres import binaries, query
from processes import Command
from report import Row, Target, progress, ratio
from server import serve
from timing import timed

# Rows of about 200 bytes, which compress about as well as hexadecimal text does. A batch is about a megabyte.
FILL = """DO $$ BEGIN
    WHILE pg_table_size('t01') < {size} LOOP
        INSERT INTO t01 (name, amount)
        SELECT encode(sha512(random()::text::bytea), 'hex'), random() * 10000 FROM generate_series(1, 5000);
    END LOOP;
END $$"""
FINGERPRINT = "SELECT count(*) || ' rows, hash ' || sum(hashtextextended(t01::text, 0)) FROM t01"


def backup(options: Options) -> list[Row]:
    progress(f"backups of a {options.megabytes:,} MB tenant")
    backup_ms: list[float] = []
    dump_ms: list[float] = []
    restore_ms: list[float] = []
    plain_restore_ms: list[float] = []
    with serve(options, spares=0, backups=True) as server:
        postgres = server.postgres
        server.cli("migrate", workload.write(postgres.folder / "migrations"))
        server.cli("tenant", "create", "large", "--isolation", "database")
        source = postgres.url(urlparse(server.owner_url("large")).path[1:])
        query(source, FILL.format(size=options.megabytes * 1_000_000))
        # Or else whoever reads first would pay for setting the hint bits.
        query(source, "VACUUM (FREEZE, ANALYZE)")
        original = query(source, FINGERPRINT)
        dump = postgres.folder / "plain.dump"

        def settle() -> None:
            server.settle()
            query(postgres.url(), "CHECKPOINT")

        settle()
        megabytes_before = server.megabytes("VmRSS")
        for n in range(options.repeats):
            settle()
            with timed(dump_ms):
                Command([binaries() / "pg_dump", "-Fc", "--file", dump, source]).run()

            settle()
            with timed(backup_ms):
                made = server.cli("backup", "create", "large")
            expect("the newest backup", server.cli("backup", "list", "large")[0]["id"], made["id"])

            empty = postgres.create_database("plain")
            settle()
            with timed(plain_restore_ms):
                Command([binaries() / "pg_restore", "--exit-on-error", "--dbname", empty, dump]).run()
            expect("what pg_restore restored", query(empty, FINGERPRINT), original)
            query(postgres.url(), "DROP DATABASE plain")

            settle()
            with timed(restore_ms):
                server.cli("backup", "restore", "large", "--as", f"copy-{n}", "--yes")
            expect("what tenantry restored", query(server.owner_url(f"copy-{n}"), FINGERPRINT), original)
            server.cli("tenant", "delete", f"copy-{n}", "--purge", "--yes")
        growth = server.megabytes("VmHWM") - megabytes_before

    tenant = f"{options.megabytes:,} MB tenant"
    return [
        ratio(f"{tenant}: backup create / pg_dump -Fc", backup_ms, dump_ms, Target("at most", 1.2)),
        ratio(f"{tenant}: backup restore / pg_restore", restore_ms, plain_restore_ms, Target("at most", 1.5)),
        Row(f"{tenant}: growth of the server's peak memory", [growth], " MB", Target("under", 100)),
    ]
