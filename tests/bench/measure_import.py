"""Onboarding a list of tenants with no spares, against a script that makes the same storage and logins."""

import workload
from bare import Bare, verifier
from checks import expect
from options import Options
from postgres import Postgres, private_postgres, query
from report import Row, Target, progress, ratio
from server import MODES, Isolation, serve
from timing import timed

# As many as `tenant import` creates at once.
PARALLEL = 4
SCHEMAS_PER_HOST = 100
READABLE_TABLES = r"""SELECT count(*) FROM pg_class WHERE relname ~ '^t\d+$' AND relacl::text ~ '_app=arwd/'"""
PRIVILEGES = "SELECT, INSERT, UPDATE, DELETE"


def import_tenants(options: Options) -> list[Row]:
    rows = []
    for isolation in MODES:
        progress(f"onboarding {options.tenants} {isolation} tenants with no spares")
        ours_ms: list[float] = []
        bare_ms: list[float] = []
        for _ in range(options.repeats):
            _with_tenantry(options, isolation, ours_ms)
            _with_psql(options, isolation, bare_ms)
        name = f"onboarding {options.tenants} {isolation}s, no spares: tenantry / PostgreSQL alone"
        rows.append(ratio(name, ours_ms, bare_ms, Target("at most", 1.5)))
    return rows


def _with_tenantry(options: Options, isolation: Isolation, samples: list[float]) -> None:
    with serve(options, spares=0) as server:
        server.cli("migrate", workload.write(server.postgres.folder / "migrations"))
        server.settle()
        query(server.postgres.url(), "CHECKPOINT")
        with timed(samples):
            server.add_tenants(workload.slugs(options.tenants), isolation)
        _check(options, server.postgres)


def _with_psql(options: Options, isolation: Isolation, samples: list[float]) -> None:
    with private_postgres(options.scratch) as postgres:
        bare, tenants = Bare(postgres), range(options.tenants)
        if isolation == "database":
            template = "CREATE ROLE model; CREATE DATABASE model;\n\\connect model\nALTER SCHEMA public OWNER TO model;"
            bare.run([f"{template} SET ROLE model; {''.join(workload.migrations())}"], parallel=1)
        else:
            bare.run(
                [f"CREATE DATABASE host_{n // SCHEMAS_PER_HOST};" for n in tenants[::SCHEMAS_PER_HOST]], parallel=1
            )
        scripts = [(_database if isolation == "database" else _schema)(n, postgres.password) for n in tenants]
        query(postgres.url(), "CHECKPOINT")
        bare.run(scripts, parallel=PARALLEL, samples=samples)
        _check(options, postgres)


def _logins(n: int, password: str) -> str:
    return "".join(f"CREATE ROLE t{n}_{role} LOGIN PASSWORD '{verifier(password)}';" for role in ("owner", "app"))


def _default_privileges(n: int) -> str:
    alter = f"ALTER DEFAULT PRIVILEGES FOR ROLE t{n}_owner GRANT"
    return f"{alter} {PRIVILEGES} ON TABLES TO t{n}_app; {alter} ALL ON SEQUENCES TO t{n}_app;"


def _database(n: int, password: str) -> str:
    """A clone of a template, handed to its own owner."""
    return f"""\\connect postgres
        CREATE DATABASE t{n} TEMPLATE model;
        \\connect t{n}
        BEGIN; {_logins(n, password)}
        REVOKE ALL ON DATABASE t{n} FROM PUBLIC; GRANT CONNECT ON DATABASE t{n} TO t{n}_owner, t{n}_app;
        REASSIGN OWNED BY model TO t{n}_owner; {_default_privileges(n)}
        GRANT {PRIVILEGES} ON ALL TABLES IN SCHEMA public TO t{n}_app;
        GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO t{n}_app; COMMIT;"""


def _schema(n: int, password: str) -> str:
    """Each migration has a transaction of its own, but no history row."""
    migrations = "".join(f"BEGIN; {sql} COMMIT;" for sql in workload.migrations())
    return f"""\\connect host_{n // SCHEMAS_PER_HOST}
        BEGIN; {_logins(n, password)} CREATE SCHEMA t{n} AUTHORIZATION t{n}_owner;
        GRANT USAGE ON SCHEMA t{n} TO t{n}_app; {_default_privileges(n)} COMMIT;
        SET ROLE t{n}_owner; SET search_path = t{n}; {migrations}"""


def _check(options: Options, postgres: Postgres) -> None:
    tables = sum(int(str(query(postgres.url(name), READABLE_TABLES))) for name in postgres.databases())
    expect("tables that an application may use", tables, options.tenants * workload.TABLES)
