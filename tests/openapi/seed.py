"""Gives the `dev` in this folder one of everything, and writes their names to `known.json` for the hooks."""

import json
import urllib.request
from pathlib import Path
from typing import Any

ADMIN = "http://localhost:7400/v1"
OWNER = "owner@acme.test"
PASSWORD = "correct horse battery"
# Nothing listens here.
NOWHERE = "127.0.0.1:7499"
TIMES = ["-5000-01-01T00:00:00Z", "0000-01-01T00:00:00Z", "2999-12-31T23:59:60Z", "+262142-12-31T23:59:59Z"]
DEMO = Path(__file__).resolve().parents[2] / "control-plane/src/dev/demo"


def call(method: str, url: str, body: object = None, token: str = "") -> Any:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"}, method=method)
    with urllib.request.urlopen(request, timeout=60) as response:
        return json.load(response)["data"]


def sign_in() -> str:
    body = {"email": OWNER, "password": PASSWORD, "tenant": "acme"}
    return str(call("POST", "http://localhost:7401/auth/v1/sign-in", body)["token"])


def main() -> None:
    state = json.loads(Path("data/state.json").read_text())

    def admin(method: str, path: str, body: object = None) -> Any:
        return call(method, f"{ADMIN}/{path}", body, state["adminToken"])

    admin("POST", "tenants", {"slug": "initech", "pending": True})
    admin("PATCH", "tenants/acme", {"code": "ACM"})
    admin("POST", "users", {"email": OWNER, "password": PASSWORD, "phone": "+37120000000"})
    member = admin("POST", "users", {"email": "member@acme.test"})["id"]
    admin("PUT", f"tenants/acme/members/{OWNER}", {"rank": "owner"})
    admin("PUT", f"tenants/acme/members/{member}", {})
    admin("PUT", "tenants/acme/sites/east", {})
    admin("PUT", "types/sample", {"features": ["*"]})
    admin("PUT", "webhooks/sample", {"url": f"http://{NOWHERE}/"})
    admin("POST", "operators", {"email": "operator@acme.test", "powers": ["all"]})
    tenants = [tenant["id"] for tenant in admin("GET", "tenants")]
    patterns = ["*", "projects.view", "tasks.*"]
    files = [{"path": path.name, "text": path.read_text()} for path in DEMO.iterdir()]
    known = {
        "tokens": {
            "/v1/router/": admin("POST", "router-tokens", {"name": "fuzzer"})["token"],
            "/v1/service/": admin("POST", "service-tokens", {"name": "fuzzer", "allTenants": True})["token"],
            "/v1/": state["adminToken"],
        },
        "postgres": f"postgres://postgres:{state['password']}@127.0.0.1:{state['port']}/postgres?sslmode=disable",
        "wholes": {"files": [*files, {"path": "V3__more.sql", "text": "CREATE TABLE more (id int PRIMARY KEY)"}]},
        "values": {
            **dict.fromkeys(["tenant", "tenants", "buyer", "with", "primaryTenant"], tenants),
            **dict.fromkeys(["patterns", "features", "grants", "denials", "permission"], patterns),
            **dict.fromkeys(["cluster", "to"], ("local",)),
            **dict.fromkeys(["types", "addTypes", "removeTypes"], ("sample",)),
            **dict.fromkeys(["password", "newPassword"], (PASSWORD,)),
            **dict.fromkeys(["email", "owner"], (OWNER, "member@acme.test", "{fresh}@acme.test")),
            **dict.fromkeys(["slug", "as"], ("acme", "t{fresh}")),
            **dict.fromkeys(["since", "until", "expiresAt"], TIMES),
            "backup": [admin("POST", "tenants/acme/backups", {})["id"]],
            "code": ["ACM", "projects.view"],
            "color": ["#fff"],
            "cron": ["0 3 * * *"],
            "database": ["postgres"],
            "domain": ["shop.acme.test"],
            "feature": ["projects"],
            "folder": ["/etc/pgbouncer"],
            "id": [job["id"] for job in admin("GET", "jobs") + admin("GET", "rollouts")],
            "kind": ["supplier"],
            "name": ["sample", "local", "n{fresh}"],
            "operator": ["operator@acme.test"],
            "phone": ["+37120000000", "+3712{fresh:07}"],
            "listen": ["127.0.0.1:6432"],
            "roles": ["Viewer"],
            "site": ["east"],
            "sql": ["SELECT 1"],
            "timeZone": ["Europe/Riga"],
            "user": [member],
        },
    }
    Path("known.json").write_text(json.dumps(known))


if __name__ == "__main__":
    main()
