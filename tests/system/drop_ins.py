"""Each drop-in of the manual, as the manual has it: a set-up fails without it and works with it.

A drop-in is a block of `ini`, and the comment on its first line names it.
"""

import json
import os
import re

import pytest
from server import CONFIG, PING, PORTS, Server

from weirlab.appliance import CHECKOUT

DROP_INS = {
    block[2]: block[1]
    for page in sorted(CHECKOUT.glob("docs/*.md"))
    for block in re.finditer(r"^```ini\n(#? ?(.*)\n[^`]*)```", page.read_text(), re.M)
}
OVERRIDE = "/etc/systemd/system/weir.service.d/override.conf"
IDLE_PORTS = ("net_null0,no-rx=1", "net_null1,no-rx=1")
TRIALS = {}


@pytest.fixture(scope="module")
def installed():
    with Server({"weir.deb": os.environ["PACKAGE"]}, iommu=False) as server:
        server.install("weir.deb")
        server.run("sysctl vm.nr_hugepages=256")
        yield server


def trial(name):
    """Registers a generator that sets the server up, yields a check, and undoes its changes."""
    return lambda generator: TRIALS.setdefault(name, generator)


def configure(server, wan, lan, more=""):
    server.write(
        CONFIG,
        f"""
        dpdk = {{ hugepages = true, idle = "sleep" }}
        ports = {{ wan.device = "{wan}", lan.device = "{lan}" }}
        links.download = {{ from = "wan", to = "lan" }}
        links.upload = {{ from = "lan", to = "wan" }}
        {more}
        """,
    )


@trial("Only warnings, as JSON")
def logging(server):
    configure(server, *IDLE_PORTS)

    def only_json_and_only_trouble():
        server.attempt(f"echo 'x [' >> {CONFIG}; systemctl reload weir")
        server.run(f"sed -i '$d' {CONFIG}")
        lines = [line for line in server.log().splitlines() if line.startswith("{")]
        levels = {json.loads(line)["level"] for line in lines}
        return "ERROR" in levels and levels <= {"WARN", "ERROR"}

    yield only_json_and_only_trouble


@trial("Another path for the control socket")
def control_socket(server):
    server.run("mkdir -p /srv/weir")
    socket = "/srv/weir/control.sock"
    configure(server, *IDLE_PORTS, f'control.socket = "{socket}"')
    yield (
        lambda: (
            server.succeeds("systemctl reload weir")
            and server.ask(f"status --socket {socket}")["reloads"] == 1
        )
    )


@trial("hugetlbfs elsewhere than /dev/hugepages")
def hugetlbfs(server):
    server.run("systemctl stop dev-hugepages.mount; mount --mkdir -t hugetlbfs none /mnt/huge")
    configure(server, *IDLE_PORTS)
    yield lambda: server.succeeds("grep /mnt/huge/ /proc/$(systemctl show weir -P MainPID)/maps")
    server.run("rm -f /mnt/huge/*; umount /mnt/huge; systemctl start dev-hugepages.mount")


@trial("A pcap port's output")
def pcap(server):
    server.run("mkdir -p /srv/captures; ip link set wan up")
    configure(server, "wan", "net_pcap0,tx_pcap=/srv/captures/lan.pcap")
    # The file's header takes 24 bytes. Nobody answers, so the ping only makes requests for ARP.
    yield lambda: server.comes_true(f"{PING}; [ $(stat -c %s /srv/captures/lan.pcap) -gt 24 ]")
    server.run("ip link set wan down")


@trial("af_xdp")
def af_xdp(server):
    """On veths, since e1000e has no XDP."""
    for number, host in enumerate(["upstream", "home"], 1):
        server.run(f"""
            ip link add to-{host} up type veth peer name veth netns {host}
            ip -n {host} address add 198.51.100.{number}/24 dev veth; ip -n {host} link set veth up
        """)
    configure(server, "net_af_xdp0,iface=to-upstream", "net_af_xdp1,iface=to-home")
    yield lambda: server.comes_true("ip netns exec upstream ping -c 1 -W 1 198.51.100.2")


@trial("NICs bound to uio_pci_generic, where there is no IOMMU")
def uio(server):
    for address in PORTS.values():
        server.run(f"driverctl set-override {address} uio_pci_generic")
    configure(server, *PORTS.values())
    yield lambda: server.comes_true(PING)


def works(server, check):
    try:
        return server.succeeds("systemctl daemon-reload; systemctl start weir") and check()
    finally:
        server.run("systemctl stop weir; journalctl --cursor-file=/run/seen -u weir -o cat")


@pytest.mark.parametrize("name", {**TRIALS, **DROP_INS})
def test_a_drop_in_is_needed_and_is_enough(installed, name):
    assert name in DROP_INS and name in TRIALS, "each drop-in has a trial, and each trial a drop-in"
    installed.run(f"rm -f {OVERRIDE}")
    for check in TRIALS[name](installed):
        without = works(installed, check)
        installed.write(OVERRIDE, DROP_INS[name])
        outcome = (without, works(installed, check))
    assert outcome == (False, True)
