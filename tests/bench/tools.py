"""Programs besides PostgreSQL. One that is missing is unpacked from Debian's package, which needs no root."""

import getpass
import platform
import shutil
import tempfile
from pathlib import Path

from checks import BrokenError
from options import Options
from processes import Command


def debian_program(options: Options, name: str) -> tuple[Path, dict[str, str]]:
    """The program, and the variables that it must be run with."""
    if installed := shutil.which(name):
        return Path(installed), {}
    root = options.tools / name
    if not root.exists():
        _unpack(name, root)
    libraries = root / "usr/lib" / f"{platform.machine()}-linux-gnu"
    return next(root.glob(f"usr/*bin/{name}")), {"LD_LIBRARY_PATH": str(libraries)}


def _unpack(name: str, root: Path) -> None:
    """The package, with the libraries that this machine lacks for it."""
    if not shutil.which("apt-get"):
        raise BrokenError(f"{name} is not on PATH, and there is no apt-get to fetch it with: install it")
    root.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=root.parent) as temporary:
        folder = Path(temporary)
        (folder / "lists/partial").mkdir(parents=True)
        settings = (
            f"Dir::State::Lists={folder}/lists",
            f"Dir::Cache={folder}",
            f"APT::Sandbox::User={getpass.getuser()}",
        )

        def apt(*words: str) -> str:
            return Command(
                ["apt-get", "-qq", *(f"-o{each}" for each in settings), *words], folder=folder, online=True
            ).run()

        apt("update")
        plan = apt("install", "--simulate", "--no-install-recommends", name).splitlines()
        apt("download", name, *(line.split()[1] for line in plan if line.startswith("Inst lib")))
        for package in folder.glob("*.deb"):
            Command(["dpkg-deb", "--extract", package, folder / "root"]).run()
        (folder / "root").rename(root)
