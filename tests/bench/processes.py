"""Child processes that never outlive their caller's `with` block."""

import os
import pwd
import signal
import socket
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from checks import BrokenError


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@dataclass(frozen=True)
class Command:
    words: Sequence[str | Path]
    variables: Mapping[str, str] | None = None
    user: pwd.struct_passwd | None = None
    folder: Path = Path("/")
    online: bool = False
    """Whether it fetches something, and so needs this machine's proxy."""

    def _spawn(self, output: int) -> subprocess.Popen[str]:
        # Little is inherited, so that no TENANTRY_*, PG* or proxy variable can lead a child to a real server.
        names = ["PATH", "LD_LIBRARY_PATH", *(["http_proxy", "https_proxy", "no_proxy"] if self.online else [])]
        inherited = {name: os.environ[name] for name in names if name in os.environ}
        return subprocess.Popen(
            self.words,
            env={**inherited, **(self.variables or {})},
            cwd=self.folder,
            user=self.user.pw_uid if self.user else None,
            group=self.user.pw_gid if self.user else None,
            extra_groups=[] if self.user else None,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            text=True,
        )

    def run(self, status: int = 0) -> str:
        """Gives what it printed, if it exits with `status`."""
        with self._spawn(subprocess.PIPE) as process:
            try:
                output, errors = process.communicate()
            finally:
                process.kill()
        if process.returncode != status:
            name = " ".join([Path(self.words[0]).name, *map(str, self.words[1:3])])
            raise BrokenError(f"`{name}` exited with {process.returncode}, not {status}:\n{errors or output}")
        return output

    @contextmanager
    def running(self, log: Path, stop: signal.Signals) -> Iterator[subprocess.Popen[str]]:
        """Runs a server. A failure inside the block gets the end of its log."""
        with log.open("w") as file:
            process = self._spawn(file.fileno())
        try:
            yield process
        except Exception as error:
            if lines := log.read_text(errors="replace").splitlines()[-10:]:
                error.add_note("\n  ".join([f"{log.name} ends with:", *lines]))
            raise
        finally:
            try:
                process.send_signal(stop)
                process.wait(60)
            finally:
                process.kill()
                process.wait()
