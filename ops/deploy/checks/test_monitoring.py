"""The dashboard and the alerts, in a real Prometheus that scrapes a real tenantry."""

import json
import re
import unittest
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlencode

import yaml

from running import DEPLOY, eventually, free_port, make_wildcard, platform, program, request

MONITORING = DEPLOY / "monitoring"
ALERTS = [
    rule for group in yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"] for rule in group["rules"]
]
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
TARGETS = [target for panel in PANELS for target in panel["targets"]]


class Alerts(unittest.TestCase):
    def test_each_has_its_runbook_and_no_runbook_is_left_over(self) -> None:
        runbooks = re.findall(r"^#+ (Tenantry\w+)$", (DEPLOY / "../../docs/runbooks.md").read_text(), re.MULTILINE)
        self.assertCountEqual(runbooks, [rule["alert"] for rule in ALERTS])
        for rule in ALERTS:
            self.assertEqual(rule["annotations"]["runbook"], f"docs/runbooks.md#{rule['alert'].lower()}")

    def test_each_is_tested_both_firing_and_quiet(self) -> None:
        tests = yaml.safe_load((MONITORING / "alerts.test.yaml").read_text())["tests"]
        tested = {(case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]}
        self.assertEqual(tested, {(rule["alert"], fires) for rule in ALERTS for fires in (True, False)})


class Scraped(unittest.TestCase):
    port: int

    @classmethod
    def setUpClass(cls) -> None:
        home, cls.port = Path(cls.enterClassContext(TemporaryDirectory())), free_port()
        migrations = home / "migrations"
        migrations.mkdir()
        (migrations / "V1__nap.sql").write_text(
            "CREATE FUNCTION nap() RETURNS void LANGUAGE sql AS 'SELECT pg_sleep(1)'"
        )
        flags = [f"--migrations={migrations}", "--connection-limit=2", "--connection-wait=200ms"]
        certificate, key = make_wildcard(home)
        tenantry = cls.enterClassContext(platform(*flags, f"--tls-cert={certificate}", f"--tls-key={key}"))
        tenantry.cli("cluster", "archive", tenantry.cli("cluster", "list")[0]["name"], "--keep=1h")

        # Some series start only with the trouble that they count: a request with no connection, and a failed job.
        acme = tenantry.bearer("acme") | {"Host": "acme.example.com"}
        with ThreadPoolExecutor(3) as clients:
            nap = partial(request, tenantry.router, "/rest/v1/rpc/nap", acme)
            eventually("a request is refused", lambda: 503 in dict(clients.map(nap, [{}] * 3)))
        (migrations / "V2__wrong.sql").write_text("DROP TABLE missing")
        tenantry.cli("migrate", str(migrations), status=1)

        config = (MONITORING / "prometheus.yaml").read_text().replace(":7400", f":{tenantry.admin}")
        config = config.replace("alerts.yaml", json.dumps(str(MONITORING / "alerts.yaml")))
        (home / "prometheus.yaml").write_text(re.sub(r"_interval: \w+", "_interval: 3s", config))
        command = ["prometheus", "--config.file=prometheus.yaml", f"--web.listen-address=127.0.0.1:{cls.port}"]
        cls.enterClassContext(program([*command, "--storage.tsdb.path=data"], {}, home, "Server is ready"))
        eventually("a rate can be taken", lambda: cls.query("count_over_time(tenantry_tenants_behind[5m]) > 1"))

    @classmethod
    def query(cls, expression: str) -> Any:
        status, body = request(cls.port, "/api/v1/query?" + urlencode({"query": expression}))
        assert status == 200, body
        return json.loads(body)["data"]["result"]

    def test_every_query_of_the_dashboard_has_data_and_the_labels_of_its_legend(self) -> None:
        for target in TARGETS:
            with self.subTest(target["expr"]):
                series = self.query(target["expr"].replace("$__rate_interval", "5m"))
                self.assertTrue(series)
                named = set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", "")))
                self.assertLessEqual(named, set(series[0]["metric"]))

    def test_every_series_and_label_that_an_alert_names_is_exposed(self) -> None:
        for rule in ALERTS:
            with self.subTest(rule["alert"]):
                selectors = re.findall(r"\b(?:tenantry_\w+|up)\b(?:\{[^}]*\})?", rule["expr"])
                self.assertTrue(selectors)
                for selector in selectors:
                    series = self.query(selector)
                    self.assertTrue(series, selector)
                    self.assertLessEqual(set(re.findall(r"by \((\w+)\)", rule["expr"])), set(series[0]["metric"]))

    def test_the_failed_job_raises_its_alert(self) -> None:
        firing = 'ALERTS{alertname="TenantryJobFailed", kind="rollout", alertstate="firing"}'
        eventually("the alert fires", lambda: self.query(firing))
