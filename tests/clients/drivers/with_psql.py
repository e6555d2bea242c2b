"""Types into the psql that the first argument names. It has a terminal, because Ctrl-C would end a script."""

import os
import pty
import re
import signal
import subprocess
import sys
import tempfile
import time
import tty

from serve import serve

END = "end-of-answer"


class PsqlError(Exception):
    sqlstate = ""


def quoted(values: tuple[str, ...]) -> str:
    return " ".join("'" + value.replace("\\", "\\\\").replace("'", "''") + "'" for value in values)


class Connection:
    def __init__(self, url: str, options: str) -> None:
        self.terminal, its_end = pty.openpty()
        tty.setraw(its_end)
        flags = ["--no-psqlrc", "--no-readline", "--quiet", "--no-align", "--tuples-only", "--pset=pager=off"]
        variables = ["--set=PROMPT1=", "--set=PROMPT2=", "--set=VERBOSITY=verbose"]
        self.psql = subprocess.Popen(
            [sys.argv[1], *flags, *variables, url],
            stdin=its_end,
            stdout=its_end,
            stderr=its_end,
            env={"PGOPTIONS": options, "PGCLIENTENCODING": "UTF8"},
        )
        os.close(its_end)
        self.statements: dict[str, str] = {}
        self.payloads: list[str] = []
        self.enter("")

    def close(self) -> None:
        os.write(self.terminal, b"\\quit\n")
        self.psql.wait()
        os.close(self.terminal)

    def enter(self, text: str) -> str:
        os.write(self.terminal, f"{text}\n\\echo {END}\n".encode())
        return self.answer()

    def answer(self) -> str:
        output = b""
        while not output.endswith(f"{END}\n".encode()):
            output += os.read(self.terminal, 65536)
        text = output.decode()
        if found := re.search(r"(?:ERROR|FATAL|error): +(?:(\w{5}): )?.*", text):
            error = PsqlError(found[0])
            error.sqlstate = found[1]
            raise error
        self.payloads += re.findall(r'Asynchronous notification .* with payload "(.*)"', text)
        return ",".join(text.splitlines()[:-1])

    def query(self, sql: str) -> str:
        return self.enter(f"{sql};")

    def bind(self, sql: str, *values: str) -> str:
        return self.enter(f"{sql} \\bind {quoted(values)} \\g")

    def prepared(self, sql: str, *values: str) -> str:
        if sql not in self.statements:
            name = f"s{len(self.statements)}"
            self.enter(f"{sql} \\parse {name}")
            self.statements[sql] = name
        return self.enter(f"\\bind_named {self.statements[sql]} {quoted(values)} \\g")

    def typed(self, sql: str) -> str:
        # psql binds only text, and no null.
        return self.bind(sql.replace("$3", "NULL"), "41", "\\x00ff")

    def enums(self, sql: str) -> str:
        return self.bind(sql, "glad", "{glad,sad}")

    def begin(self) -> None:
        self.query("BEGIN")

    def commit(self) -> None:
        self.query("COMMIT")

    def rollback(self) -> None:
        self.query("ROLLBACK")

    def batch(self, sql: str, *values: str) -> None:
        statements = [f"{sql} \\bind {quoted((value,))} \\sendpipeline" for value in values]
        self.enter("\n".join(["\\startpipeline", *statements, "\\endpipeline"]))

    def copy_in(self, table: str, *rows: str) -> None:
        with tempfile.NamedTemporaryFile("w") as file:
            print(*rows, sep="\n", file=file, flush=True)
            self.enter(f"\\copy {table} FROM '{file.name}'")

    def copy_out(self, query: str) -> str:
        return self.enter(f"\\copy ({query}) TO STDOUT")

    def start(self, sql: str) -> None:
        os.write(self.terminal, f"{sql};\n\\echo {END}\n".encode())

    def cancel(self) -> str:
        self.psql.send_signal(signal.SIGINT)
        return self.answer()

    def listen(self, channel: str) -> None:
        self.query(f"LISTEN {channel}")

    def notification(self) -> str:
        # psql looks for notifications only after a statement.
        while not self.payloads:
            self.query("SELECT")
            time.sleep(0.01)
        return self.payloads.pop()


serve(Connection)
