import asyncio
import io
import threading
from collections.abc import Awaitable
from queue import Queue
from typing import Any

import asyncpg
from serve import render, serve

# In a thread of its own, so that a statement goes on while the next request is read.
loop = asyncio.new_event_loop()
threading.Thread(target=loop.run_forever, daemon=True).start()


def wait(work: Awaitable[Any]) -> Any:
    async def awaited() -> Any:
        return await work

    return asyncio.run_coroutine_threadsafe(awaited(), loop).result()


class Connection:
    def __init__(self, url: str, options: str) -> None:
        settings = dict(option.split("=") for option in options.split() if option != "-c")
        self.connection = wait(asyncpg.connect(url, server_settings=settings))
        self.payloads: Queue[str] = Queue()

    def close(self) -> None:
        wait(self.connection.close())

    def prepared(self, sql: str, *values: Any) -> str:
        return render(wait(self.connection.fetch(sql, *values)))

    # asyncpg names and keeps every statement that may return rows.
    bind = prepared

    def query(self, sql: str) -> str:
        if sql.startswith(("SELECT", "SHOW")):
            return self.prepared(sql)
        wait(self.connection.execute(sql))
        return ""

    def typed(self, sql: str) -> str:
        return self.prepared(sql, 41, b"\x00\xff", None)

    def enums(self, sql: str) -> str:
        return self.prepared(sql, "glad", ["glad", "sad"])

    def begin(self) -> None:
        self.transaction = self.connection.transaction()
        wait(self.transaction.start())

    def commit(self) -> None:
        wait(self.transaction.commit())

    def rollback(self) -> None:
        wait(self.transaction.rollback())

    def batch(self, sql: str, *values: str) -> None:
        wait(self.connection.executemany(sql, [(value,) for value in values]))

    def copy_in(self, table: str, *rows: str) -> None:
        wait(self.connection.copy_records_to_table(table, records=[(row,) for row in rows]))

    def copy_out(self, query: str) -> str:
        output = io.BytesIO()
        wait(self.connection.copy_from_query(query, output=output))
        return ",".join(output.getvalue().decode().splitlines())

    def start(self, sql: str) -> None:
        async def start() -> None:
            self.started = asyncio.create_task(self.connection.fetch(sql))

        wait(start())

    def cancel(self) -> None:
        # asyncpg sends a cancel request for a cancelled task, and keeps the server's error to itself.
        loop.call_soon_threadsafe(self.started.cancel)
        wait(asyncio.wait([self.started]))
        if self.started.cancelled():
            raise asyncpg.QueryCanceledError("the task was cancelled")

    def listen(self, channel: str) -> None:
        wait(self.connection.add_listener(channel, lambda *notification: self.payloads.put(notification[-1])))

    def notification(self) -> str:
        return self.payloads.get()


serve(Connection)
