"""pgbench as a source of load."""

import re

from checks import expect
from postgres import Postgres, binaries
from processes import Command

CLIENTS = 16


def rate(postgres: Postgres, url: str, script: str, protocol: str, seconds: int) -> float:
    """Transactions a second. `script` is the name of a built-in one, or else the text of one."""
    source = f"--builtin={script}"
    if "\n" in script:
        (postgres.folder / "script.pgbench").write_text(script)
        source = f"--file={postgres.folder / 'script.pgbench'}"
    flags = ["--no-vacuum", f"--client={CLIENTS}", f"--time={seconds}", f"--protocol={protocol}", source]
    output = Command([binaries() / "pgbench", *flags, url]).run()
    expect("pgbench's failures", re.findall(r"failed transactions: (\d+)", output), ["0"])
    return float(re.findall(r"tps = ([\d.]+)", output)[0])
