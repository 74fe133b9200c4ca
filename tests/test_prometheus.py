"""The metrics, the dashboard and the alerts, against Prometheus itself."""

import json
import math
import re
import subprocess
import urllib.parse
import urllib.request

import pytest

from conftest import need_tools
from test_flows import flooded_weir
from weirlab import radius
from weirlab.appliance import CHECKOUT, free_port, wait_for

CONFIGS = CHECKOUT / "configs"
ALERTS = (CONFIGS / "alerts.yml").read_text()
DASHBOARD = json.loads((CONFIGS / "grafana.json").read_text())
ENDPOINTS = ["/metrics", "/metrics/subscribers"]
SIGNALLING = """
    [links.download.reservations]
    rsvp = true
    [bgp]
    listen = "127.0.0.1:PORT"
    asn = 64500
    router_id = "192.0.2.10"
    neighbours = [{ address = "127.0.0.2", asn = 64500 }]
"""


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    need_tools("prometheus", "promtool")
    accounting = radius.table(tmp_path_factory.mktemp("radius"), radius.free_udp_port())
    with flooded_weir(SIGNALLING.replace("PORT", str(free_port())) + accounting) as weir:
        yield weir


def families(weir):
    return {name for path in ENDPOINTS for name in re.findall(r"# TYPE (\w+)", weir.get(path))}


@pytest.mark.parametrize("path", ENDPOINTS)
def test_promtool_accepts_the_metrics(loaded, path):
    subprocess.run(["promtool", "check", "metrics"], input=loaded.get(path), text=True, check=True)


def test_the_tables_are_counted(loaded):
    metrics = loaded.metrics()
    sizes = [metrics.total(f"weir_{table}") for table in ["sites", "subscribers", "prefixes"]]
    assert sizes == [1, 2, 3]
    assert metrics.total("weir_link_queue_capacity_packets", link="upload") == 4096


def test_the_manual_lists_every_metric_reason_event_and_alert(loaded):
    listed = set(re.findall(r"`(\w+)`", (CHECKOUT / "docs/metrics.md").read_text()))
    words = re.findall(r'(?:reason|event)="(\w+)"', loaded.get("/metrics"))
    assert {*families(loaded), *words, *re.findall(r"alert: (\w+)", ALERTS)} - listed == set()


def test_every_alert_passes_its_cases_and_reads_what_weir_exports(loaded):
    cases = CONFIGS / "alerts.test.yml"
    subprocess.run(["promtool", "test", "rules", cases], check=True)
    tested = set(re.findall(r"- alertname: (\w+)", cases.read_text()))
    assert tested == set(re.findall(r"alert: (\w+)", ALERTS))
    exported = loaded.metrics().samples
    for name, label, values in re.findall(r'((?:weir|process)_\w+)(?:{(\w+)=~?"(.*?)")?', ALERTS):
        seen = {labels.get(label, "") for own, labels, _ in exported if own == name}
        assert set(values.split("|")) <= seen, name


def test_every_query_of_the_dashboard_returns_data(loaded, folder):
    scrapes = [
        {
            "job_name": job,
            "metrics_path": path,
            "static_configs": [{"targets": [f"127.0.0.1:{loaded.port}"]}],
        }
        for job, path in zip(["weir", "weir-subscribers"], ENDPOINTS, strict=True)
    ]
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": scrapes}
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    address = f"127.0.0.1:{free_port()}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def has_data(query):
        query = re.sub(
            r"label_values\((.*), (\w+)\)", r"count by (\2) (\1) unless on (\2) vector(0)", query
        )
        query = re.sub(r"\$(instance|link)", ".+", query).replace("$__rate_interval", "1m")
        url = f"http://{address}/api/v1/query?query={urllib.parse.quote(query)}"
        with direct.open(url, timeout=20) as reply:
            series = json.load(reply)["data"]["result"]
        return any(math.isfinite(float(one["value"][1])) for one in series)

    def has_scraped_twice():
        try:
            return has_data("count(sum_over_time(up[1m]) >= 2) == 2")
        except OSError:
            return False

    queries = [one["expr"] for panel in DASHBOARD["panels"] for one in panel.get("targets", [])]
    queries += [one["query"] for one in DASHBOARD["templating"]["list"] if one["type"] == "query"]
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    with subprocess.Popen(
        ["prometheus", *flags, f"--web.listen-address={address}"], cwd=folder
    ) as server:
        try:
            wait_for("Prometheus to scrape", has_scraped_twice, 60)
            assert len(queries) > 20 and [query for query in queries if not has_data(query)] == []
            assert not has_data("weir_no_such_metric")
        finally:
            server.kill()
