"""The settings in the deployment files, given to the real binary."""

import re
import shutil
import subprocess
import unittest
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from running import BINARY, DEPLOY, environment, output


def variables_in(path: Path) -> dict[str, str]:
    return dict(re.findall(r"^(?:ENV )?(\w+)=(.*)$", path.read_text(), re.MULTILINE))


class Settings(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(TemporaryDirectory()))
        self.make_env = shutil.copy(DEPLOY / "compose/make-env", self.folder)
        output([self.make_env, "example.com"])
        self.made = variables_in(self.folder / ".env")

    def assert_server_takes(self, settings: dict[str, str]) -> None:
        known = re.findall(r"\[env: (\w+)", re.sub(r"\s+", " ", output([BINARY, "serve", "--help"])))
        self.assertEqual({name for name in settings if name.startswith("TENANTRY_")} - set(known), set())
        # Every setting is read before the catalog is opened, and there is no socket in this folder.
        own = {name: self.made[name] for name in ("TENANTRY_MASTER_KEY", "TENANTRY_ADMIN_TOKEN")}
        own["TENANTRY_CATALOG_URL"] = f"postgres:///tenantry?host={self.folder}"
        command = [BINARY, "serve", *(f"--{name}-listen=127.0.0.1:0" for name in ("admin", "router", "sql"))]
        ran = subprocess.run(command, env=environment(self.folder, settings | own), capture_output=True, timeout=60)
        self.assertIn("cannot open the catalog", ran.stderr.decode())

    def test_systemd(self) -> None:
        self.assert_server_takes(variables_in(DEPLOY / "systemd/tenantry.env"))

    def test_kubernetes(self) -> None:
        secret = yaml.safe_load((DEPLOY / "kubernetes/secret.example.yaml").read_text())["stringData"]
        settings = variables_in(DEPLOY / "kubernetes/settings.env")
        self.assert_server_takes(variables_in(DEPLOY / "Dockerfile") | settings | secret)

    def test_compose(self) -> None:
        def value(use: re.Match[str]) -> str:
            return self.made[use[1]] if use[2] == "?" else self.made.get(use[1], use[3])

        whole = re.sub(r"\$\{(\w+):([?-])([^}]*)\}", value, (DEPLOY / "compose/compose.yaml").read_text())
        settings = yaml.safe_load(whole)["services"]["tenantry"]["environment"]
        self.assert_server_takes({name: value for name, value in settings.items() if value is not None})

    def test_secrets_are_private_and_never_replaced(self) -> None:
        self.assertEqual((self.folder / ".env").stat().st_mode & 0o777, 0o600)
        output([self.make_env, "example.org"], status=1)
        self.assertEqual(variables_in(self.folder / ".env"), self.made)
