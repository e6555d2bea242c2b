"""Reads the requests of ../README.md, and calls the method of that name on a connection."""

import sys
from collections.abc import Callable, Iterable
from typing import Any


def render(rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"[{' '.join(value)}]" if isinstance(value, list) else str(value or "")

    return ",".join("|".join(map(cell, row)) for row in rows)


def serve(connect: Callable[[str, str], object]) -> None:
    connections: dict[str, object] = {}
    for line in sys.stdin:
        number, operation, *arguments = line.removesuffix("\n").split("\t")
        try:
            if operation == "connect":
                connections[number] = connect(*arguments)
                answer = "ok\t"
            elif method := getattr(connections[number], operation, None):
                answer = f"ok\t{method(*arguments) or ''}"
            else:
                answer = "unsupported"
        except Exception as error:
            answer = f"error\t{getattr(error, 'sqlstate', None) or ''}\t{error!r}"
        print(answer, flush=True)
