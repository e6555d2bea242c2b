"""tls/Caddyfile in real Caddy, in front of a real tenantry. Caddy's own authority stands in for a public one."""

import json
import socket
import ssl
import unittest
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

from running import DEPLOY, Platform, environment, eventually, free_port, make_wildcard, output, platform, program


@dataclass(frozen=True)
class Caddy:
    home: Path
    port: int

    def certified(self) -> set[str]:
        return {path.stem for path in self.home.glob("caddy/certificates/*/*/*.crt")}

    def get(
        self, host: str, path: str, headers: dict[str, str] | None = None, root: Path | None = None
    ) -> tuple[int, str]:
        """It verifies the certificate for `host`, and looks no name up."""
        context = ssl.create_default_context(cafile=root or self.home / "caddy/pki/authorities/local/root.crt")
        with socket.create_connection(("127.0.0.1", self.port), 60) as plain, closing(HTTPConnection(host)) as client:
            client.sock = context.wrap_socket(plain, server_hostname=host)
            client.request("GET", path, headers=headers or {})
            response = client.getresponse()
            return response.status, response.read().decode()


class Tls(unittest.TestCase):
    tenantry: Platform

    @classmethod
    def setUpClass(cls) -> None:
        cls.tenantry = cls.enterClassContext(platform("--trusted-proxies=127.0.0.1", "--reserved-slugs=www,console"))
        cls.tenantry.cli("tenant", "add-domain", "globex", "shop.globex.example")
        cls.tenantry.cli("site", "set", "acme", "east")

    @contextmanager
    def caddy(self, **variables: str) -> Iterator[Caddy]:
        with TemporaryDirectory() as folder:
            caddy = Caddy(Path(folder), free_port())
            options = ["local_certs", "skip_install_trust", "admin off", "auto_https disable_redirects"]
            options += ["default_bind 127.0.0.1", f"https_port {caddy.port}", f"http_port {free_port()}"]
            variables |= {
                "CADDY_OPTIONS": "\n".join(options),
                "TENANTRY_BASE_DOMAIN": "example.com",
                "TENANTRY_ROUTER": f"127.0.0.1:{self.tenantry.router}",
                "TENANTRY_ADMIN": f"127.0.0.1:{self.tenantry.admin}",
            }
            config = f"--config={DEPLOY / 'tls/Caddyfile'}"
            apps = json.loads(output(["caddy", "adapt", config], environment(caddy.home, variables)))["apps"]
            # Before it starts: it must not turn to a public authority, or listen beyond this machine.
            for policy in apps["tls"]["automation"]["policies"]:
                self.assertEqual(policy["issuers"], [{"module": "internal"}])
            for server in apps["http"]["servers"].values():
                self.assertEqual(server["listen"], [f"127.0.0.1:{caddy.port}"])
            output(["caddy", "validate", config], environment(caddy.home, variables))
            with program(["caddy", "run", config], variables, caddy.home, "serving initial configuration"):
                yield caddy

    def assert_reaches(self, caddy: Caddy, host: str, slug: str, root: Path | None = None) -> None:
        status, body = caddy.get(host, "/rest/v1/projects?select=name", self.tenantry.bearer(slug), root)
        self.assertEqual((status, json.loads(body)), (200, [{"name": f"{slug.title()}'s first project"}]))

    def wait_for(self, caddy: Caddy, host: str) -> None:
        """A name that the file lists gets its certificate in the background."""

        def is_served() -> bool:
            try:
                return caddy.get(host, "/readyz") is not None
            except ssl.SSLError:
                return False

        eventually(f"{host} has a certificate", is_served)

    def test_tenants_hosts_get_a_certificate_and_no_other_does(self) -> None:
        hosts = {"acme.example.com": "acme", "east.acme.example.com": "acme", "shop.globex.example": "globex"}
        with self.caddy() as caddy:
            self.wait_for(caddy, "example.com")
            self.assert_reaches(caddy, "example.com", "acme")
            for host, slug in hosts.items():
                self.assert_reaches(caddy, host, slug)
            for host in ("nobody.example.com", "nowhere.acme.example.com", "stranger.example"):
                with self.subTest(host), self.assertRaisesRegex(ssl.SSLError, "ALERT"):
                    caddy.get(host, "/readyz")
            self.assertEqual(caddy.certified() - {"example.com", "console.example.com"}, set(hosts))

            self.tenantry.cli("tenant", "add-domain", "acme", "stranger.example")
            self.assert_reaches(caddy, "stranger.example", "acme")

    def test_a_wildcard_serves_subdomains_and_other_hosts_still_get_their_own(self) -> None:
        folder = Path(self.enterContext(TemporaryDirectory()))
        wildcard, _ = make_wildcard(folder)
        with self.caddy(WILDCARD="files", WILDCARD_FOLDER=str(folder)) as caddy:
            self.assert_reaches(caddy, "acme.example.com", "acme", wildcard)
            self.assertEqual(caddy.get("console.example.com", "/readyz", root=wildcard)[0], 200)
            self.assert_reaches(caddy, "east.acme.example.com", "acme")
            self.assert_reaches(caddy, "shop.globex.example", "globex")
            self.assertEqual(caddy.certified() - {"example.com"}, {"east.acme.example.com", "shop.globex.example"})

    def test_the_admin_listener_is_for_operators_networks_alone(self) -> None:
        for networks, statuses in (("127.0.0.1", [200, 401, 404]), ("127.0.0.2 127.1.0.0/16", [403, 403, 403])):
            with self.caddy(OPERATOR_NETWORKS=networks) as caddy:
                self.wait_for(caddy, "console.example.com")
                paths, claim = ("/v1/openapi.json", "/v1/tenants", "/metrics"), {"X-Forwarded-For": "127.0.0.2"}
                self.assertEqual([caddy.get("console.example.com", path, claim)[0] for path in paths], statuses)
