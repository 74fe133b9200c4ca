"""`weir selftest` on virtual ports: cabled, bridged, narrowed, stripped of tags, or loose."""

import json
import os
import subprocess
import sys

import pytest

from conftest import WEIR, weir
from test_services import NULL_WIRE
from weirlab.wire import OFFLOADS, run

# A packet socket is handed each frame without its outer tag, and this does not put it back.
STRIPPER = """
import select, socket
SO_RCVBUFFORCE = 33
ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2)]
for end, name in zip(ends, ["wan-far", "lan-far"]):
    end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
    end.bind((name, 3))
print(flush=True)
while True:
    for end in select.select(ends, [], [])[0]:
        ends[1 - ends.index(end)].send(end.recv(1 << 16))
"""


class Bench:
    """A network namespace with the interfaces `wan` and `lan`."""

    def __init__(self, name, folder):
        self.enter, self.config = ("ip", "netns", "exec", name), folder / "weir.toml"
        self.configure("wan", "lan")

    def configure(self, wan, lan):
        self.config.write_text(f"""
            dpdk.hugepages = false
            control.socket = "control.sock"
            ports = {{ wan.device = "{wan}", lan.device = "{lan}" }}
            links.download = {{ from = "wan", to = "lan", rate = "1mbit" }}
        """)

    def ip(self, line):
        run(*self.enter, "ip", *line.split())

    def veth(self, one, other, mtu=1500):
        self.ip(f"link add {one} type veth peer {other}")
        for name in (one, other):
            run(*self.enter, "ethtool", "-K", name, *(w for o in OFFLOADS for w in (o, "off")))
            self.ip(f"link set {name} addrgenmode none mtu {mtu} up")

    def loose_ends(self):
        self.veth("wan", "wan-far")
        self.veth("lan", "lan-far")

    def bridge(self):
        self.loose_ends()
        self.ip("link add switch up type bridge")
        self.ip("link set wan-far master switch")
        self.ip("link set lan-far master switch")

    def run(self, *words):
        line = [*self.enter, WEIR, "selftest", self.config, "--trial", "10ms", *words]
        return subprocess.run(line, capture_output=True, text=True, timeout=300)

    def report(self, *words):
        """The report, and the cause of each check that failed."""
        done = self.run("--json", *words)
        assert done.stdout, done.stderr
        report = json.loads(done.stdout)
        failed = {c["check"]: c["summary"] for c in report["checks"] if c["verdict"] == "failure"}
        assert (done.returncode, report["passed"]) == (int(bool(failed)), not failed)
        assert all(cause in done.stderr for cause in list(failed.values())[:1])
        return report, failed


@pytest.fixture
def bench(namespaces, folder):
    name = f"weir{os.getpid()}-selftest"
    run("ip", "netns", "add", name)
    yield Bench(name, folder)
    run("ip", "netns", "delete", name)


def test_a_cable_carries_everything(bench):
    bench.veth("wan", "lan", mtu=3000)
    report, failed = bench.report()
    assert (failed, report["path"]) == ({}, "cable")
    sizes = report["checks"][0]
    assert (sizes["check"], sizes["sent"], sizes["lost"]) == ("60 to 3014 bytes", 2 * 2955, 0)
    assert [rate["frame_bytes"] for rate in report["rates"]] == [60, 1514]
    # The kernel's own counts, which weir cannot have made up.
    for port in report["ports"]:
        [link] = json.loads(run(*bench.enter, "ip", "-json", "-s", "link", "show", port["name"]))
        assert link["stats64"]["tx"]["packets"] == port["sent"] > 2955


def test_a_linux_bridge_rightly_keeps_link_local_multicast(bench):
    bench.bridge()
    done = bench.run()
    assert done.returncode == 0 and done.stdout.endswith("PASSED\n"), done.stdout
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert "path a switch" in lines and "ok broadcast 8 0 0 0" in lines
    assert "link-local" in lines[lines.index("ok LACP 8 8 0 0") + 1]


def test_a_small_mtu_on_the_path_is_measured(bench):
    bench.bridge()
    bench.ip("link set lan-far mtu 1400")
    _, failed = bench.report()
    # Linux allows four bytes more than the MTU, for a tag.
    assert list(failed) == ["60 to 1514 bytes"]
    assert "longer than 1418 bytes were lost" in failed["60 to 1514 bytes"]


def test_a_port_that_cannot_send_the_others_standard_frames_fails(bench):
    bench.veth("wan", "lan")
    bench.ip("link set lan mtu 1400")
    assert "lan has an MTU of 1400 and wan of 1500" in bench.report()[1]["the ports' MTUs"]


def test_two_ends_of_a_memif_are_a_cable_and_null_ports_are_not(bench, folder):
    server, client = (f"role={role},socket={folder}/memif" for role in ("server", "client"))
    bench.configure(f"net_memif0,{server}", f"net_memif1,{client}")
    report, failed = bench.report()
    assert (failed, report["path"]) == ({}, "cable")
    bench.configure("net_null0", "net_null1")
    assert list(bench.report("--wait", "100ms")[1]) == ["wire"]


def test_a_wire_that_strips_tags_fails(bench):
    bench.loose_ends()
    line = [*bench.enter, sys.executable, "-c", STRIPPER]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as stripper:
        try:
            stripper.stdout.readline()
            _, failed = bench.report()
        finally:
            stripper.kill()
    assert list(failed) == ["802.1Q", "802.1Q priority", "802.1Q VLAN 0", "QinQ", "802.1ad"]
    assert all("VLAN tag stripped" in cause for cause in failed.values())


def test_ports_that_are_not_cabled_fail(bench):
    bench.loose_ends()
    assert "nothing crosses" in bench.report("--wait", "100ms")[1]["wire"]
    bench.ip("link set lan-far down")
    assert "no link on lan" in bench.report("--wait", "1500ms")[1]["wire"]


def test_it_needs_two_ports_that_no_weir_is_using(appliance, folder):
    def refusal(*words):
        done = weir("selftest", folder / "weir.toml", *words)
        assert done.stdout == ""
        return done.returncode, done.stderr

    with appliance(NULL_WIRE):
        status, said = refusal()
        assert status == 1 and "a weir is running" in said
    (folder / "weir.toml").write_text("""
        ports = { a.device = "net_null0", b.device = "net_null1", c.device = "net_null2" }
        links = { x = { from = "a", to = "b" }, y = { from = "b", to = "c" } }
    """)
    for words, expected, cause in [
        ((), 1, "--ports, among a, b, c"),
        (("--ports", "a,d"), 1, 'no port "d"'),
        (("--ports", "a,a"), 1, "two different"),
        (("--ports", "a"), 2, "two ports' names"),
        (("--wait", "1h"), 2, "to 10min"),
    ]:
        status, said = refusal(*words)
        assert status == expected and cause in said, said
