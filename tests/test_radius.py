"""RADIUS accounting in a running weir, from FreeRADIUS's own client and through its server."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from captures import pcap_ports
from conftest import need_tools
from conftest import weir as run_weir
from real_clock import never_faster_than, on_real_clock
from weirlab import radius
from weirlab.appliance import wait_for
from weirlab.hosts_traffic import Transfer
from weirlab.subscribers import TABLE, address_of, row, write_files
from weirlab.wire import CLIENT_ADDRESS

LINKS = """
    [links]
    download = { from = "wan", to = "lan", rate = "10gbit" }
    upload = { from = "lan", to = "wan", rate = "10gbit" }
    [subscribers]
    download_link = "download"
    upload_link = "upload"
"""
PLANS = """
    default_plan = "basic"
    plans.basic = { download = "3mbit", upload = "1mbit" }
    plans.gold = { download = "80mbit", upload = "40mbit", download_min = "8mbit" }
"""
ANSWERED, DROPPED = "weir_radius_requests_total", "weir_radius_dropped_requests_total"
M = 1_000_000


@pytest.fixture
def port():
    need_tools("radclient")
    return radius.free_udp_port()


@pytest.fixture
def config(folder, port):
    """Only Bo is in the file. It ends within [radius]."""
    write_files(folder, [row("bo", "192.0.2.200", 20, "hill")], {"hill": 1000})
    files = 'file = "ShapedDevices.csv"\nnetwork = "network.json"\n'
    return pcap_ports(folder, []) + LINKS + files + radius.table(folder, port)


def radclient(port, *requests, secret=None, host="127.0.0.1", command="acct"):
    """Sends them in turn. It fails unless each gets a response with the right authenticator."""
    line = ["radclient", "-r", "20", f"{host}:{port}", command, secret or radius.SECRET]
    done = subprocess.run(line, input="\n\n".join(requests), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("Received Accounting-Response") == len(requests)


def acct(status, user, *attributes, session=None, nas="192.0.2.250"):
    own = [f'User-Name = "{user}"', f'Acct-Session-Id = "{session or user}"'] if user else []
    lines = [f"Acct-Status-Type = {status}", f"NAS-IP-Address = {nas}", *own, *attributes]
    return "\n".join(lines)


def at(address):
    return f"Framed-IP-Address = {address}"


def listed(weir):
    """Each subscriber by ID."""
    return {it["id"]: it for it in weir.request("subscribers", limit=10_000)["subscribers"]}


def rates(subscriber):
    """The download's limit and guarantee, and then the upload's."""
    both = (subscriber["download"], subscriber["upload"])
    return tuple(one[key] for one in both for key in ("max_bps", "min_bps"))


def holders(weir):
    return {
        address.removesuffix("/32"): name
        for name, subscriber in listed(weir).items()
        for address in subscriber["addresses"]
    }


def test_each_vendors_attributes_give_their_rates(appliance, config, port):
    wispr = {"Min-Up": 1, "Min-Down": 2, "Max-Up": 3, "Max-Down": 4}
    huawei = {"Input-Average": 5, "Input-Peak": 6, "Output-Average": 7, "Output-Peak": 8}
    limit = 'Mikrotik-Rate-Limit = "5M/25M 6M/30M 4M/20M 8/8 8 1M/2M"'
    policies = [f'Cisco-AVPair = "ip:sub-qos-policy-{way}"' for way in ("in=gold", "out=basic")]
    cases = {
        "mikrotik": ([limit], (25, 2, 5, 1)),
        "wispr": ([f"WISPr-Bandwidth-{k} = {v * M}" for k, v in wispr.items()], (4, 2, 3, 1)),
        "huawei": ([f"Huawei-{k}-Rate = {v * M}" for k, v in huawei.items()], (8, 7, 6, 5)),
        "cisco": (['Cisco-Account-Info = "QU;2000000;9000;D;9000000;9000"'], (9, 0, 2, 0)),
        "cisco-names": (policies, (3, 0, 40, 0)),
        "juniper": (['ERX-CoS-Shaping-Pmt-Type = "T02 10m"'], (10, 0, 1, 0)),
        "juniper-names": (['ERX-Egress-Policy-Name = "gold"'], (80, 8, 1, 0)),
        "juniper-service": (['ERX-Service-Activate:1 = "gold(1)"'], (80, 8, 40, 0)),
        "accel-ppp": (['Filter-Id = "30000/6000"'], (30, 0, 6, 0)),
        "class": (['Class = "gold"'], (80, 8, 40, 0)),
        "no-such-plan": (['Class = "platinum"'], (3, 0, 1, 0)),
        "bo": ([], (20, 0, 20, 0)),
    }
    with appliance(config + PLANS) as weir:
        starts = (
            acct("Start", name, at(address_of(n)), *attributes)
            for n, (name, (attributes, _)) in enumerate(cases.items())
        )
        radclient(port, *starts)
        found = listed(weir)
        assert {name: rates(it) for name, it in found.items()} == {
            name: tuple(mbps * M for mbps in expected) for name, (_, expected) in cases.items()
        }
        assert {it["source"] for it in found.values()} == {"radius"}
        assert (found["bo"]["parent"], len(found["bo"]["addresses"])) == ("hill", 2)
        origin = weir.ask("subscriber", "class")["origins"]["download.max_bps"]
        assert (origin["source"], origin["by"]) == ("radius", "plan gold, named by Class")

        weir.configure(config + PLANS.replace("80mbit", "90mbit"))
        weir.ask("reload")
        assert rates(listed(weir)["class"])[0] == 90 * M


def test_logins_come_and_go_and_outlast_a_kill(appliance, config, port):
    routed = {
        "Framed-Route": "198.51.100.0/28 0.0.0.0 1",
        "Framed-IPv6-Address": "2001:db8::7",
        "Framed-IPv6-Prefix": "2001:db8:1::/64",
        "Framed-IPv6-Route": "2001:db8:2::/48 :: 1",
        "Delegated-IPv6-Prefix": "2001:db8:3:400::/56",
    }
    more = [f'{name} = "{value}"' for name, value in routed.items()]
    with appliance(config) as weir:
        radclient(
            port,
            acct("Start", "anna", at("192.0.2.1"), "Message-Authenticator = 0x00"),
            acct("Interim-Update", "anna", *more, "Proxy-State = 0x01", "Proxy-State = 0x02"),
            acct("Start", "cy", at("192.0.2.200"), nas="192.0.2.251"),
            acct("Stop", "di", at("192.0.2.3")),
            acct("Failed", "ed", at("192.0.2.4")),
        )
        weir.end(signal.SIGKILL)
    with appliance(config) as weir:
        annas = {value.split()[0]: "anna" for value in routed.values()} | {"192.0.2.1": "anna"}
        annas["2001:db8::7/128"] = annas.pop("2001:db8::7")
        radclient(port, acct("Start", "di", at("192.0.2.3"), "Acct-Delay-Time = 300"))
        assert holders(weir) == annas | {"192.0.2.200": "cy"}
        radclient(port, acct("Start", "fay", at("192.0.2.1"), nas="192.0.2.251"))
        radclient(
            port, acct("Stop", "anna", at("192.0.2.1")), acct("Start", "gus", at("192.0.2.5"))
        )
        assert holders(weir) == {"192.0.2.1": "fay", "192.0.2.200": "cy", "192.0.2.5": "gus"}
        radclient(port, acct("Accounting-On", "", nas="192.0.2.251"))
        assert holders(weir) == {"192.0.2.200": "bo", "192.0.2.5": "gus"}
        radclient(port, acct("Accounting-Off", ""))
        assert [(it["id"], it["source"]) for it in listed(weir).values()] == [("bo", "file")]


def test_a_silent_login_expires_where_there_is_no_file(appliance, folder, port):
    config = pcap_ports(folder, []) + LINKS + radius.table(folder, port)
    with appliance(config) as weir:
        radclient(port, acct("Start", "anna", at("192.0.2.1")))
        assert holders(weir) == {"192.0.2.1": "anna"}
        weir.configure(config + 'expiry = "1s"')
        weir.ask("reload")
        wait_for("the login to expire", lambda: not listed(weir))


def test_strangers_and_wrong_secrets_change_nothing_and_are_counted(appliance, config, port):
    good = radius.request(0, radius.START, "1", radius.login("anna", "192.0.2.1"))
    bad = {
        "unknown_client": ("127.0.0.2", good),
        "wrong_authenticator": ("127.0.0.1", good.replace(b"anna", b"anne")),
        "malformed": ("127.0.0.1", good[:-1]),
        "not_accounting": ("127.0.0.1", b"\1" + good[1:]),
    }
    with appliance(config) as weir:
        for reason, (source, datagram) in bad.items():
            with socket.socket(type=socket.SOCK_DGRAM) as client:
                client.bind((source, 0))
                for _ in range(20):
                    client.sendto(datagram, ("127.0.0.1", port))
                # Requests are answered in order, so an answer to those would have come by now.
                radclient(port, "Message-Authenticator = 0x00", command="status")
                with pytest.raises(BlockingIOError):
                    client.recv(100, socket.MSG_DONTWAIT)
            assert weir.metrics().total(DROPPED, reason=reason) == 20
        assert list(listed(weir)) == ["bo"]
        lines = [line for line in weir.log.splitlines() if "dropped a RADIUS request" in line]
        assert len(lines) < 12 and "127.0.0.2" in lines[0]
        assert any("secret_file" in line for line in lines)
        assert radius.SECRET.decode() not in weir.log


def test_a_reload_changes_the_secret_and_the_socket(appliance, config, folder, port):
    with appliance(config) as weir:
        (folder / "radius.secret").write_text("\ufeffanother\r\n", encoding="utf-16-le")
        weir.ask("reload")
        radclient(port, acct("Start", "anna", at("192.0.2.1")), secret="another")

        (folder / "radius.secret").write_text("")
        for refusal in (weir.command("reload"), run_weir("check", weir.config)):
            assert refusal.returncode == 1 and "radius.secret: the file is empty" in refusal.stderr
        radclient(port, acct("Start", "cy", at("192.0.2.2")), secret="another")

        radius.table(folder, port)
        moved = radius.free_udp_port()
        weir.configure(config.replace(f"127.0.0.1:{port}", f"[::]:{moved}"))
        weir.ask("reload")
        # radclient takes an answer only from the address that it asked.
        radclient(moved, acct("Stop", "anna"), host="127.0.0.9")
        assert set(listed(weir)) == {"bo", "cy"}


def test_a_storm_is_recorded_whole_although_the_services_process_dies(appliance, config, port):
    starts = [
        radius.request(n, radius.START, f"s{n}", radius.login(f"u{n}", address_of(n)))
        for n in range(2048)
    ]
    with appliance(config) as weir:
        radius.send_all(port, starts[:1024])
        os.kill(weir.pids()[1], signal.SIGKILL)
        radius.send_all(port, starts[1024:], under_way=64)
        assert holders(weir) == {address_of(n): f"u{n}" for n in range(2048)} | {
            "192.0.2.200": "bo"
        }


def test_nothing_is_answered_or_changed_while_the_store_cannot_be_written(
    appliance, config, folder, port
):
    (folder / "weir.store.sqlite").mkdir()
    start = radius.request(0, radius.START, "1", radius.login("anna", "192.0.2.1"))
    with appliance(config) as weir, socket.socket(type=socket.SOCK_DGRAM) as client:
        client.sendto(start, ("127.0.0.1", port))
        radclient(port, "Message-Authenticator = 0x00", command="status")
        assert weir.metrics().total(DROPPED, reason="not_stored") == 1
        with pytest.raises(BlockingIOError):
            client.recv(100, socket.MSG_DONTWAIT)
        assert list(listed(weir)) == ["bo"]


@contextmanager
def freeradius(folder, weir_port, way):
    """Gives the port on which it takes the BNG's accounting."""
    need_tools("freeradius")
    home, port = folder / "freeradius", radius.free_udp_port()
    (home / "weir").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("radius") / "radiusd.conf", home)
    settings = {"FOLDER": str(home), "PORT": str(port), "WEIR_PORT": str(weir_port), "WAY": way}
    with (home / "log").open("w") as log:
        line = [shutil.which("freeradius"), "-f", "-l", "stdout", "-d", home]
        server = subprocess.Popen(line, env=settings, stdout=log, stderr=log)

    def is_ready():
        assert server.poll() is None, (home / "log").read_text()
        return "Ready to process requests" in (home / "log").read_text()

    try:
        wait_for("FreeRADIUS to start", is_ready)
        yield port
    finally:
        server.kill()
        server.wait()


@pytest.mark.parametrize("way", ["replicate", "spool"])
def test_freeradius_relays_a_bngs_accounting(appliance, config, folder, port, way):
    def send(*requests):
        radclient(relay, *requests, secret="the BNG's secret")

    limit = 'Mikrotik-Rate-Limit = "5M/25M"'
    anna = acct("Start", "anna@isp", at("192.0.2.1"), limit)
    with appliance(config) as weir, freeradius(folder, port, way) as relay:
        send(anna, acct("Start", "cy", at("192.0.2.2"), nas="192.0.2.251"))
        wait_for("both logins", lambda: set(listed(weir)) == {"anna@isp", "bo", "cy"})
        assert rates(listed(weir)["anna@isp"]) == (25 * M, 0, 5 * M, 0)
        send(acct("Stop", "cy", nas="192.0.2.251"))
        wait_for("the Stop", lambda: set(listed(weir)) == {"anna@isp", "bo"})
        assert weir.metrics().total(DROPPED) == 0


@on_real_clock
def test_a_logins_rate_holds_its_tcp_until_it_stops(appliance, folder, port, wire):
    table = TABLE + 'unknown = "drop"' + radius.table(folder, port)
    write_files(folder, [row("bo", "192.0.2.200", 20)], {})
    with appliance(wire.config('rate = "1gbit"' + table)) as weir:
        radclient(port, acct("Start", "anna", at(CLIENT_ADDRESS), 'Mikrotik-Rate-Limit = "1M/20M"'))
        transfer = Transfer(wire)
        transfer.begin_endless_tcp(4)
        with never_faster_than(20 * M, wire.client):
            before = sum(transfer.segments())
            wait_for("2 MB", lambda: sum(transfer.segments()) > before + 1400, 120)
        dropped = ("weir_link_dropped_packets_total", {"reason": "subscriber_unknown"})
        before = weir.metrics().total(dropped[0], **dropped[1])
        radclient(port, acct("Stop", "anna"))
        weir.wait_until(dropped[0], before + 1, **dropped[1])
