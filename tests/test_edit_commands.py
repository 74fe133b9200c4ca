"""`weir subscribers`, `weir sites` and `weir token`, as an operator types them."""

import re
import shlex

import pytest

from conftest import weir as run_weir
from small_isp import plan, small_isp
from weirlab.subscribers import write_many


@pytest.fixture(scope="module")
def weir():
    with small_isp() as weir, weir:
        yield weir


def say(weir, line):
    done = weir.command(*shlex.split(line))
    assert done.returncode == 0, done.stderr
    return done.stdout


def listed(weir, kind="subscribers"):
    return {one.get("id", one["name"]): one for one in weir.ask(kind, "list")[kind]}


def test_a_subscriber_is_added_changed_and_removed(weir):
    added = say(
        weir,
        "subscribers set c1 --address 192.0.2.10 --address 2001:db8:1::/56 --download 50mbit "
        "--upload '10 Mbps' --parent 'Hill AP 1' --name '1 Mill Lane'",
    )
    assert added == "set subscriber c1\n"
    say(weir, "subscribers set c1 --download 0.1gbit --upload-min 2mbit")
    assert listed(weir)["c1"] == {
        "id": "c1",
        "name": "1 Mill Lane",
        "parent": "Hill AP 1",
        "addresses": ["192.0.2.10/32", "2001:db8:1::/56"],
        "download": {"max_bps": 100_000_000, "min_bps": 0},
        "upload": {"max_bps": 10_000_000, "min_bps": 2_000_000},
        "source": "operator",
    }
    cells = [re.split("  +", line) for line in say(weir, "subscribers list").splitlines()]
    assert cells[0] == ["id", "name", "site", "source", "download", "upload", "addresses"]
    assert cells[2] == ["bo", "bo", "-", "file", "30 Mbit/s", "30 Mbit/s", "198.51.100.2/32"]
    assert cells[3][4:6] == ["100 Mbit/s", "10 Mbit/s (min 2 Mbit/s)"]

    say(weir, "subscribers set c1 --no-addresses --parent ''")
    assert (listed(weir)["c1"]["addresses"], listed(weir)["c1"]["parent"]) == ([], None)
    assert weir.ask("subscribers", "remove", "c1") == {"version": 1, "edits": 1, "warnings": []}
    assert list(listed(weir)) == ["anna", "bo"]


def test_an_address_is_taken_only_on_request(weir):
    line = "subscribers set c2 --address 198.51.100.2 --download 5mbit --upload 5mbit"
    refused = weir.command(*line.split())
    assert refused.returncode == 1 and "bo" in refused.stderr
    assert "--address:" in refused.stderr and "--take-addresses" in refused.stderr
    say(weir, line + " --take-addresses")
    assert [listed(weir)[id]["addresses"] for id in ("bo", "c2")] == [[], ["198.51.100.2/32"]]
    say(weir, "subscribers remove c2")


def test_a_warning_goes_to_standard_error(weir):
    done = weir.command("subscribers", "set", "anna", "--upload-min", "21mbit")
    assert (done.returncode, done.stdout) == (0, "set subscriber anna\n")
    assert "--upload-min: " in done.stderr and "20 Mbit/s" in done.stderr
    say(weir, "subscribers remove anna")


def test_a_site_is_changed_for_days_and_another_is_added(weir):
    say(weir, "sites set Hill --download 300mbit --for 30d")
    say(weir, "sites set 'Hill AP 2' --parent Hill --download 80mbit --upload 40mbit")
    sites = listed(weir, "sites")
    assert (plan(sites["Hill"]), plan(sites["Hill AP 2"])) == ((300, 500), (80, 40))
    assert 29 < sites["Hill"]["origins"]["download.max_bps"]["seconds_left"] / 86_400 <= 30
    assert re.search("Hill AP 2 +Hill +operator +80 Mbit/s +40 Mbit/s", say(weir, "sites list"))
    say(weir, "sites remove Hill")
    say(weir, "sites remove 'Hill AP 2'")
    sites = listed(weir, "sites")
    assert list(sites) == ["Hill", "Hill AP 1"] and plan(sites["Hill"]) == (500, 500)


@pytest.mark.parametrize(
    "line, status, cause",
    [
        ("subscribers set anna --download 50", 2, "has no unit"),
        ("subscribers set anna --download 5mbit --for 30m", 2, "30min"),
        ("subscribers set anna --address 192.0.2.1 --no-addresses", 2, "--no-addresses"),
        ("token add billing", 2, "--role"),
        ("subscribers set anna --address 192.0.2.300", 1, "--address: "),
        ("subscribers set anna --upload 1bit", 1, "--upload: "),
        ("subscribers set anna --download 20mbit --download-min 21mbit", 1, "--download-min: "),
        ("subscribers set anna --parent Hlil", 1, "--parent: "),
        ("subscribers remove nobody", 1, "nobody"),
        ("sites set Hill --download 1bit", 1, "--download: "),
        ("token remove nobody", 1, "nobody"),
        pytest.param("subscribers set anna" + " --address ::1" * 4000, 1, "limit", id="long"),
    ],
)
def test_a_mistake_is_named_as_it_was_typed_and_changes_nothing(weir, line, status, cause):
    before = listed(weir), listed(weir, "sites")
    done = weir.command(*line.split())
    assert (done.returncode, done.stdout) == (status, "") and cause in done.stderr, done.stderr
    assert "edits[" not in done.stderr and "_bps" not in done.stderr
    assert (listed(weir), listed(weir, "sites")) == before


def test_a_token_is_printed_alone_and_never_again(weir):
    token = say(weir, "token add billing --role admin")
    assert re.fullmatch(r"\S{32,}\n", token)
    assert weir.command("token", "add", "billing", "--role", "view").returncode == 1
    assert weir.ask("token", "add", "desk", "--role", "view")["token"] != token.strip()
    assert say(weir, "token list").split() == ["name", "role", "billing", "admin", "desk", "view"]
    say(weir, "token remove billing")
    assert weir.ask("token", "list")["tokens"] == [{"name": "desk", "role": "view"}]
    files = (path for path in weir.config.parent.rglob("*") if path.is_file())
    assert not any(token.strip().encode() in path.read_bytes() for path in files)


def test_the_socket_may_be_named_before_the_last_word_too(weir):
    assert "anna" in run_weir("subscribers", "--socket", weir.socket, "list").stdout


def test_a_list_runs_through_every_page():
    with small_isp() as weir:
        write_many(weir.config.parent, 20_001, 10, sites=3)
        with weir:
            result = weir.ask("subscribers", "list")
    ids = sorted(f"c{n}" for n in range(20_001))
    assert [one["id"] for one in result["subscribers"]] == ids and result["total"] == 20_001
