"""What large bodies and answers add to the server's memory, alone and many at once."""

import json
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from itertools import cycle, islice

import psycopg

import workload
from checks import BrokenError, expect
from options import Options
from report import Row, Target, progress
from server import Server, serve

WIDE = [f"column_{number}" for number in range(1000)]
SCHEMA = f"""
CREATE UNLOGGED TABLE narrow (a text, n int, j json);
CREATE UNLOGGED TABLE wide ({", ".join(f"{name} text" for name in WIDE)});
CREATE TABLE files (id int PRIMARY KEY, content text);
CREATE FUNCTION size_of(json) RETURNS int STABLE RETURN length($1::text);
"""
# So that each request is served in its turn, however slow the machine is.
PATIENT = {"TENANTRY_CONNECTION_WAIT": "30m", "TENANTRY_STATEMENT_TIMEOUT": "0s"}


@dataclass(frozen=True)
class Request:
    path: str
    body: bytes | None
    status: int
    """The one that shows that the body was dealt with as intended."""
    kind: str = "application/json"
    slug: str = ""

    def send(self, server: Server, tokens: dict[str, str]) -> int:
        """Gives the size of the answer."""
        port, host, token = server.router_port, f"{self.slug}.localhost", tokens[self.slug]
        if not self.path.startswith(("/rest/", "/auth/")):
            port, host, token = server.admin_port, "localhost", server.settings["TENANTRY_ADMIN_TOKEN"]
        headers = {"Host": host, "Origin": f"http://{host}", "Authorization": f"Bearer {token}"}
        with closing(HTTPConnection("127.0.0.1", port, timeout=1800)) as connection:
            method = "GET" if self.body is None else "POST"
            # An early refusal closes the connection, and is the better thing to report.
            with suppress(BrokenPipeError):
                connection.request(method, self.path, self.body, headers | {"Content-Type": self.kind})
            answer = connection.getresponse()
            start = answer.read(300)
            expect(f"{self.path} answered {start!r}", answer.status, self.status)
            return len(start) + sum(map(len, iter(lambda: answer.read(1 << 20), b"")))


def _upload(server: Server, text: bytes, status: int) -> Request:
    """A check of a list in the console."""
    form = re.search(r'name="form" value="([^"]+)"(?:(?!</form>).)*name="dryRun"', server.admin("/import")[1], re.S)
    if not form:
        raise BrokenError("the console's page /import has no form")
    parts = [('"form"', form[1].encode()), ('"dryRun"', b"on"), ('"file"; filename="list"', text)]
    body = b"".join(b"--b\r\nContent-Disposition: form-data; name=%b\r\n\r\n%b\r\n" % (n.encode(), v) for n, v in parts)
    return Request("/import", body + b"--b--\r\n", status, "multipart/form-data; boundary=b")


def _shapes(server: Server, size: int) -> dict[str, Request]:
    def filled(start: str, item: str, end: str, size: int = size) -> bytes:
        return (start + item * ((size - len(start) - len(end)) // len(item)) + end).encode()

    def tenants(count: int, length: int) -> list[dict[str, str]]:
        return [{"slug": f"new-{number:05}", "name": "n" * length} for number in range(count)]

    narrow, rows = "/rest/v1/narrow", size // 210
    keys = "{" + "".join(f'"{number:07x}":0,' for number in range(size // 12 - 1)) + '"a":0}'
    slugs = "slug,name\n" + "".join(f"{tenant['slug']},{tenant['name']}\n" for tenant in tenants(rows, 90))
    # Where a route takes less than 10 MB, the most that it takes is sent.
    admin, console, sign_in = min(size, 8 << 20), min(size, 5 << 20), 128 << 10
    return {
        "CSV, one character a row": Request(narrow, filled("a\n", "x\n", ""), 201, "text/csv"),
        "CSV, 1,000 columns": Request(
            "/rest/v1/wide", filled(",".join(WIDE) + "\n", "x," * 999 + "x\n", ""), 201, "text/csv"
        ),
        "CSV, one row of commas": Request(narrow, filled("", ",", ""), 400, "text/csv"),
        "CSV, characters that are escaped": Request(narrow, filled("a\n", "\x1e", ""), 201, "text/csv"),
        "JSON, empty objects": Request(narrow, filled("[", "{},", "{}]"), 201),
        "JSON, one object of many keys": Request(narrow, keys.encode(), 400),
        "JSON, 100 levels deep": Request(narrow, filled('{"j":[', "[" * 98 + "]" * 98 + ",", "0]}"), 201),
        "JSON, one string": Request(narrow, filled('{"a":"', "x", '"}'), 201),
        "JSON, one string that an error repeats": Request(narrow, filled('{"n":"', "x", '"}'), 400),
        "rpc, an array of digits": Request("/rest/v1/rpc/size_of", filled("[", "0,", "0]"), 200),
        "import, sound tenants": Request("/v1/import-checks", json.dumps(tenants(rows, 170)).encode(), 200),
        "import, tiny rows": Request("/v1/import-checks", filled("[", '{"slug":""},', '{"slug":""}]'), 422),
        "import, settings of digits": Request(
            "/v1/import-checks",
            filled("[", '{"slug":"a","settings":{"a":[' + "0," * 199_000 + "0]}},", '{"slug":"b"}]'),
            200,
        ),
        "admin API, labels": Request("/v1/tenants", filled('{"labels":[', '"",', '""]}', admin), 413),
        "console, a list of tenants": _upload(server, slugs.encode(), 422),
        "console, a list of digits": _upload(server, filled("[", "0,", "0]", console), 422),
        "sign-in, too large": Request("/auth/v1/sign-in", filled('{"email":"', "x", '"}'), 413),
        "sign-in, digits": Request("/auth/v1/register", filled('{"settings":{"a":[', "0,", "0]}}", sign_in), 422),
    }


def bodies(options: Options) -> list[Row]:
    size, crowd, readers = (1 << 20, 4, 2) if options.quick else (10 << 20, 40, 10)
    progress(f"bodies of {size >> 20} MB")
    *slugs, quiet = workload.slugs(readers + 1)
    # PostgreSQL would log the errors that repeat a body.
    with serve(options, spares=0, settings=PATIENT, postgres_settings=["log_min_messages=fatal"]) as first:
        folder = first.postgres.folder / "migrations"
        folder.mkdir()
        (folder / "V1__tables.sql").write_text(SCHEMA)
        first.cli("migrate", folder)
        first.add_tenants([*slugs, quiet], "schema")
        with psycopg.connect(first.owner_url(slugs[0]), autocommit=True) as owner:
            owner.execute("INSERT INTO files SELECT n, repeat('x', %s) FROM generate_series(1, 1000) n", [size // 100])
        first.settle()
        tokens = {slug: first.token(slug) for slug in [*slugs, quiet]}
        probe, waits = Request("/rest/v1/files?id=eq.1", None, 200, slug=quiet), list[float]()

        @contextmanager
        def fresh() -> Iterator[tuple[Server, Callable[[], float]]]:
            """A new process, whose allocator has nothing in reserve, and what its peak has grown by."""
            with first.another([], catalog=first.settings["TENANTRY_CATALOG_URL"]) as server:
                probe.send(server, tokens)
                before = server.megabytes("VmRSS")
                yield server, lambda: server.megabytes("VmHWM") - before

        def added(requests: Sequence[Request], least_answer: int = 0) -> list[float]:
            with fresh() as (server, growth), ThreadPoolExecutor(len(requests)) as clients:
                answers = [clients.submit(request.send, server, tokens) for request in requests]
                while not all(answer.done() for answer in answers):
                    start = time.perf_counter()
                    probe.send(server, tokens)
                    if len(requests) == 1:
                        waits.append(time.perf_counter() - start)
                    time.sleep(0.02)
                expect("the answers are whole", all(answer.result() >= least_answer for answer in answers), True)
                progress(f"{len(requests)} at {requests[0].path}: {growth():.0f} MB")
                return [growth()]

        def spread(requests: Sequence[Request], over: Sequence[str]) -> list[Request]:
            return [replace(each, slug=slug) for each, slug in islice(zip(cycle(requests), cycle(over)), crowd)]

        shapes, alone, together = _shapes(first, size), Target("under", 100), Target("under", 500)
        rows = [
            Row(f"memory of one body: {name}", added([replace(request, slug=slugs[0])]), " MB", alone)
            for name, request in shapes.items()
        ]
        rows.append(Row("another tenant's longest read meanwhile", [max(waits, default=0)], " s", Target("under", 1)))
        string, repeated = shapes["JSON, one string"], shapes["JSON, one string that an error repeats"]
        for name, requests in {
            "strings, one tenant": spread([string], slugs[:1]),
            f"strings, {readers} tenants": spread([string], slugs),
            f"strings that errors repeat, {readers} tenants": spread([repeated], slugs),
            f"every shape, and strings, {readers} tenants": spread([*shapes.values(), *[string] * crowd], slugs),
        }.items():
            rows.append(Row(f"memory of {crowd} bodies at once: {name}", added(requests), " MB", together))
        reads = added([Request("/rest/v1/files", None, 200, slug=slugs[0])] * readers, size // 100 * 1000)
        return [*rows, Row(f"memory of {readers} answers of {size * 10 >> 20} MB at once", reads, " MB", together)]
