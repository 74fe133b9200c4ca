"""Exports with bad rows, and exports that have failed, in a running weir and across a restart."""

import json

import pytest

from captures import pcap_ports
from conftest import weir as run_weir
from weirlab.subscribers import TABLE, address_of, row, write_files

LINK = '[links.download]\nfrom = "wan"\nto = "lan"\nrate = "1gbit"\n'


@pytest.fixture
def config(folder):
    export(folder, 100)
    return pcap_ports(folder, []) + LINK + TABLE


def export(folder, count, bad=0):
    """The first `bad` of its rows have no plan."""
    rows = [row(f"c{n}", address_of(n), 0 if n < bad else 10, "hill") for n in range(count)]
    write_files(folder, rows, {"hill": 100})


def in_force(weir):
    status = weir.ask("status")
    return status["subscribers"], status["bad_rows"], status["subscribers_from_last_good"]


def test_a_bad_row_stops_nobody_and_is_shown(appliance, config, folder):
    with appliance(config) as weir:
        export(folder, 101, bad=1)
        [warning] = weir.ask("reload")["warnings"]
        assert "ShapedDevices.csv:2: " in warning and warning.endswith("the row is skipped")
        assert weir.ask("subscriber", "c100")["sites"] == ["hill"]
        assert in_force(weir) == (100, 1, False)
        said = weir.command("status").stdout
        assert "BAD ROWS IN THE SUBSCRIBER FILES: 1" in said and warning in said
        assert weir.metrics().total("weir_subscribers_bad_rows") == 1 and warning in weir.log

        assert json.loads(run_weir("check", weir.config, "--json").stdout)["bad_rows"] == 1
        assert run_weir("check", weir.config, "--strict").returncode == 1
        weir.configure(config + "strict = true")
        for flags in ([], ["--force"]):
            assert "ShapedDevices.csv:2: " in weir.command("reload", *flags).stderr
        assert weir.ask("status")["failed_reloads"] == 2

        export(folder, 101)
        weir.ask("reload")
        assert in_force(weir) == (101, 0, False)


@pytest.mark.parametrize(
    "count, bad, cause",
    [(49, 0, "51 of the 100 subscribers are gone"), (100, 20, "20 of its 100 rows are bad")],
    ids=["short", "bad"],
)
def test_a_failed_export_is_refused_until_it_is_forced(
    appliance, config, folder, count, bad, cause
):
    with appliance(config) as weir:
        export(folder, count, bad)
        refused = weir.command("reload")
        assert refused.returncode == 1 and cause in refused.stderr and "--force" in refused.stderr
        assert in_force(weir) == (100, 0, False)
        assert cause in run_weir("check", weir.config).stderr
    with appliance(config) as weir:
        assert in_force(weir) == (100, 0, True) and cause in weir.log
        weir.ask("reload", "--force")
        assert in_force(weir) == (count - bad, bad, False)
    with appliance(config) as weir:
        assert in_force(weir) == (count - bad, bad, False)
        weir.ask("reload")


@pytest.mark.parametrize("count", [2, 100])
def test_a_header_alone_and_a_restart_cut_nobody_off(appliance, config, folder, count):
    export(folder, count)
    with appliance(config + 'unknown = "drop"'):
        export(folder, 0)
    with appliance(config + 'unknown = "drop"') as weir:
        assert in_force(weir) == (count, 0, True)
