import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psycopg
from serve import render, serve


def placeholders(sql: str) -> str:
    return re.sub(r"\$\d", "%s", sql)


class Connection:
    def __init__(self, url: str, options: str) -> None:
        self.connection = psycopg.connect(url, options=options, autocommit=True)

    def close(self) -> None:
        self.connection.close()

    def run(self, sql: str, values: tuple[Any, ...] | None, prepare: bool | None) -> str:
        cursor = self.connection.execute(placeholders(sql), values, prepare=prepare)
        return render(cursor) if cursor.description else ""

    def query(self, sql: str) -> str:
        return self.run(sql, None, prepare=False)

    def bind(self, sql: str, *values: str) -> str:
        return self.run(sql, values, prepare=None)

    def prepared(self, sql: str, *values: str) -> str:
        return self.run(sql, values, prepare=True)

    def typed(self, sql: str) -> str:
        return self.run(sql, (41, b"\x00\xff", None), prepare=None)

    def enums(self, sql: str) -> str:
        return self.run(sql, ("glad", ["glad", "sad"]), prepare=None)

    def begin(self) -> None:
        self.connection.autocommit = False

    def commit(self) -> None:
        self.connection.commit()
        self.connection.autocommit = True

    def rollback(self) -> None:
        self.connection.rollback()
        self.connection.autocommit = True

    def batch(self, sql: str, *values: str) -> None:
        # This uses libpq's pipeline mode.
        self.connection.cursor().executemany(placeholders(sql), [(value,) for value in values])

    def copy_in(self, table: str, *rows: str) -> None:
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row([row])

    def copy_out(self, query: str) -> str:
        with self.connection.cursor().copy(f"COPY ({query}) TO STDOUT") as copy:
            return render(copy.rows())

    def start(self, sql: str) -> None:
        self.started = ThreadPoolExecutor().submit(self.query, sql)

    def cancel(self) -> str:
        self.connection.cancel_safe()
        return self.started.result()

    def listen(self, channel: str) -> None:
        self.query(f"LISTEN {channel}")

    def notification(self) -> str:
        [notification] = self.connection.notifies(stop_after=1)
        return notification.payload


serve(Connection)
