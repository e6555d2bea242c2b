"""Point reads across many tenants, sent in the same way to the router and to PgBouncer.

pgbench cannot change its login between transactions, so this takes its place. Most of these reads need a new server
connection, which costs far more than Python does; `Outcome.own_cpu` shows by how much.
"""

import json
import selectors
import socket
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

from psycopg import pq

from checks import BrokenError, expect


class Exchange(Protocol):
    """A read of the one row of a tenant, whose name is the tenant's slug."""

    def fileno(self) -> int: ...

    def receive(self) -> bool | None:
        """Whether the answer is the right one, or None while it is not whole."""


class Door(Protocol):
    def send(self, slug: str) -> Exchange: ...


@dataclass(frozen=True)
class Outcome:
    rate: float
    errors: int
    own_cpu: float
    """The share of one core that this process used."""


def drive(door: Door, slugs: Iterator[str], *, clients: int, seconds: float) -> Outcome:
    """Keeps `clients` reads under way. Those that end after the time count only if they fail."""
    right = errors = 0
    started, cpu_before = time.perf_counter(), time.process_time()
    with selectors.DefaultSelector() as selector:

        def send() -> None:
            exchange = door.send(next(slugs))
            selector.register(exchange.fileno(), selectors.EVENT_READ, exchange)

        for _ in range(clients):
            send()
        while selector.get_map():
            if not (ready := selector.select(60)):
                raise BrokenError("no read was answered for a minute")
            for key, _ in ready:
                if (is_right := key.data.receive()) is None:
                    continue
                selector.unregister(key.fd)
                errors += not is_right
                if time.perf_counter() - started < seconds:
                    right += is_right
                    send()
    own_cpu = (time.process_time() - cpu_before) / (time.perf_counter() - started)
    return Outcome(right / seconds, errors, own_cpu)


class Router:
    def __init__(self, opened: ExitStack, port: int, tokens: Mapping[str, str]) -> None:
        self._opened, self._port, self._tokens = opened, port, tokens
        self._idle: list[socket.socket] = []

    def send(self, slug: str) -> Exchange:
        if not self._idle:
            self._idle.append(self._opened.enter_context(socket.create_connection(("127.0.0.1", self._port))))
        stream = self._idle.pop()
        headers = f"Host: {slug}.localhost\r\nAuthorization: Bearer {self._tokens[slug]}\r\n"
        stream.sendall(f"GET /rest/v1/t01?id=eq.1 HTTP/1.1\r\n{headers}\r\n".encode())
        return _HttpExchange(slug, stream, self._idle)


@dataclass
class _HttpExchange:
    slug: str
    stream: socket.socket
    idle: list[socket.socket]
    received: bytes = b""

    def fileno(self) -> int:
        return self.stream.fileno()

    def receive(self) -> bool | None:
        if not (chunk := self.stream.recv(65536)):
            raise BrokenError("the router closed a connection")
        self.received += chunk
        head, is_whole, body = self.received.partition(b"\r\n\r\n")
        if not is_whole or len(body) < int(head.lower().split(b"content-length:")[1].split()[0]):
            return None
        self.idle.append(self.stream)
        return head.startswith(b"HTTP/1.1 200") and [row["name"] for row in json.loads(body)] == [self.slug]


class Bouncer:
    """Stays logged in to PgBouncer as every tenant, as often as was ever needed at once."""

    def __init__(self, opened: ExitStack, urls: Mapping[str, str]) -> None:
        self._opened, self._urls = opened, urls
        self._idle: dict[str, list[pq.abc.PGconn]] = defaultdict(list)
        for slug in urls:
            self._log_in(slug)

    def _log_in(self, slug: str) -> None:
        connection = pq.PGconn.connect(f"{self._urls[slug]}?sslmode=disable&gssencmode=disable".encode())
        self._opened.callback(connection.finish)
        expect(f"logging in to PgBouncer as {slug}", connection.error_message, b"")
        self._idle[slug].append(connection)

    def send(self, slug: str) -> Exchange:
        if not self._idle[slug]:
            self._log_in(slug)
        connection = self._idle[slug].pop()
        connection.send_query(b"SELECT * FROM t01 WHERE id = 1")
        return _SqlExchange(slug, connection, self._idle[slug])


@dataclass
class _SqlExchange:
    slug: str
    connection: pq.abc.PGconn
    idle: list[pq.abc.PGconn]
    is_right: bool = False

    def fileno(self) -> int:
        return self.connection.socket

    def receive(self) -> bool | None:
        self.connection.consume_input()
        while not self.connection.is_busy():
            if (result := self.connection.get_result()) is None:
                self.idle.append(self.connection)
                return self.is_right
            self.is_right = result.ntuples == 1 and result.get_value(0, 2) == self.slug.encode()
        return None
