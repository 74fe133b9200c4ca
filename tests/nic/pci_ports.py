"""weir on DPDK's PCI drivers, with vfio-pci, an IOMMU and huge pages. `tests/nic/run` runs it.

Its name keeps it out of the default run. The guest is emulated in software, so rates are low.
"""

import contextlib
import tempfile
import threading
import time
from pathlib import Path

import pytest

from captures import numbered
from conftest import WEIR
from weirlab.appliance import wait_for
from weirlab.faults import balance
from weirlab.frames import udp_frame
from weirlab.guest import MODELS, Guest, GuestAppliance

PATTERN = bytes(range(251)) * 40
PORTS = ("wan", "lan")
DROPPED, STALLED = "weir_link_dropped_packets_total", {"reason": "port_stalled"}


@pytest.fixture(scope="module")
def guest():
    nics = {f"{model}-{port}": model for model in MODELS for port in PORTS}
    with tempfile.TemporaryDirectory(prefix="weir-") as folder, Guest(Path(folder), nics) as guest:
        yield guest


class Bench:
    """A weir between two of the guest's NICs, and the far ends of their cables."""

    def __init__(self, guest, models, port_keys="", download=""):
        self.guest = guest
        self.nics = {port: f"{model}-{port}" for port, model in zip(PORTS, models, strict=True)}
        self.wan, self.lan = (guest.cables[self.nics[port]] for port in PORTS)
        config = f"""
            dpdk = {{ hugepages = true, idle = "sleep" }}
            links.upload = {{ from = "lan", to = "wan" }}
            [links.download]
            from = "wan"
            to = "lan"
            {download}
        """
        for port, nic in self.nics.items():
            config += f'[ports.{port}]\ndevice = "{guest.addresses[nic]}"\n{port_keys}\n'
        self.weir = GuestAppliance(guest, WEIR, config)

    @contextlib.contextmanager
    def running(self):
        for port in PORTS:
            self.plug(port, True)
        with self.weir:
            self.wait_for_links(wan=True, lan=True)
            yield self.weir

    def plug(self, port, plugged):
        self.guest.plug(self.nics[port], plugged)

    def wait_for_links(self, **wanted):
        def reached():
            metrics = self.weir.metrics()
            return all(metrics.total("weir_port_up", port=p) == up for p, up in wanted.items())

        wait_for(f"the links to be {wanted}", reached, 60)
        # weir acts on a change in its next round.
        time.sleep(0.5)

    def assert_carries(self, frames):
        for source, sink in [(self.wan, self.lan), (self.lan, self.wan)]:
            for frame in frames:
                source.send(frame)
                assert sink.recv(1 << 16) == frame, f"a frame of {len(frame)} bytes"


def patterned(length, **options):
    headers = len(udp_frame(length=0, **options))
    return udp_frame(payload=PATTERN[: length - headers], **options)


ORDINARY = [patterned(60), patterned(1514), patterned(1518, vlans=[7]), patterned(99, vlans=[1, 2])]
PAIRS = [("e1000e", "e1000e"), ("virtio", "virtio")]


@pytest.mark.parametrize("models", [*PAIRS, ("e1000e", "virtio")], ids="-".join)
def test_frames_up_to_jumbo_cross_whole(guest, models):
    """An e1000e fills at most 8,192 bytes of an mbuf, so it gives the longest as chains."""
    frames = ORDINARY + [patterned(length) for length in (2049, 4097, 8189, 8193, 9014)]
    bench = Bench(guest, models, "mtu = 9000")
    with bench.running() as weir:
        bench.assert_carries(frames * 70)
        metrics = weir.metrics()
        for port in PORTS:
            for name in ("weir_port_received_packets_total", "weir_port_sent_packets_total"):
                assert metrics.total(name, port=port) == len(frames) * 70


@pytest.mark.parametrize("models", PAIRS, ids="-".join)
def test_two_flows_share_a_shaped_link_equally(guest, models):
    """They offer 400 and 800 kbit/s to a link of 400, in frames of 1,250 bytes on the wire."""
    bench, offered = Bench(guest, models, download='rate = "400kbit"\nbuffer = "1s"'), 1320

    def offer():
        began = time.monotonic()
        for number in range(offered):
            time.sleep(max(0, began + number / 120 - time.monotonic()))
            bench.wan.send(numbered(min(number % 3, 1), number, length=1226))

    with bench.running() as weir:
        sender, arrivals = threading.Thread(target=offer), []
        sender.start()
        bench.lan.settimeout(2)
        with contextlib.suppress(TimeoutError):
            while frame := bench.lan.recv(2048):
                arrivals.append((time.monotonic(), frame[-5]))
        bench.lan.settimeout(30)
        sender.join()
        counts = balance(weir.metrics(), "download")
    assert (counts["received"], counts["sent"], counts["queued"]) == (offered, len(arrivals), 0)
    steady = [flow for when, flow in arrivals if 1 <= when - arrivals[0][0] < 11]
    kbps = [steady.count(flow) * 1250 * 8 / 10e3 for flow in (0, 1)]
    print(f"{models[0]}: {kbps} kbit/s")
    # A guest that is kept from the CPU loses time, and never gains any.
    assert 340 < sum(kbps) < 408 and kbps[0] == pytest.approx(kbps[1], rel=0.05)


@pytest.mark.parametrize("models", PAIRS, ids="-".join)
def test_forwarding_resumes_after_a_pulled_cable_and_after_kill_9(guest, models):
    bench = Bench(guest, models)
    with bench.running() as weir:
        bench.plug("lan", False)
        bench.wait_for_links(wan=True, lan=False)
        for number in range(100):
            bench.wan.send(numbered(0, number))
        wait_for("100 to be counted", lambda: weir.metrics().total(DROPPED, **STALLED) == 100)
        bench.plug("lan", True)
        bench.wait_for_links(wan=True, lan=True)
        bench.assert_carries(ORDINARY)
        weir.end("KILL")
    with bench.running():
        bench.assert_carries(ORDINARY)


@pytest.mark.parametrize("models", PAIRS, ids="-".join)
def test_a_capture_leaves_the_ports_up_and_promiscuous(guest, models):
    bench = Bench(guest, models)
    with bench.running() as weir:
        address = guest.addresses[bench.nics["wan"]]
        capture = f"dpdk-dumpcap --file-prefix weir -p -i {address} -c 4 -w /run/capture.pcapng"
        guest.run(f"rm -f captured; ({capture} > said 2>&1; echo $? > s; mv s captured) &")

        def carried_until_captured():
            bench.assert_carries(ORDINARY)
            time.sleep(0.5)
            return (guest.folder / "captured").exists()

        wait_for("dumpcap to end", carried_until_captured, 300)
        assert guest.run("cat captured") == "0\n", guest.run("cat said")
        bench.wait_for_links(wan=True, lan=True)
        bench.assert_carries(ORDINARY)
        assert weir.metrics().total("weir_link_dropped_packets_total") == 0


def test_an_e1000e_goes_down_with_its_peer(guest):
    bench = Bench(guest, PAIRS[0], "down_with_peer = true")
    with bench.running() as weir:
        for cut, other in [PORTS, PORTS[::-1]]:
            bench.plug(cut, False)
            wait_for("its peer to follow", lambda other=other: f"{other} is taken down" in weir.log)
            bench.wait_for_links(wan=False, lan=False)
            bench.plug(cut, True)
            bench.wait_for_links(wan=True, lan=True)
            bench.assert_carries(ORDINARY)
        bench.plug("wan", False)
        bench.wait_for_links(wan=False, lan=False)
    with bench.running():
        bench.assert_carries(ORDINARY)


def test_virtio_says_that_it_cannot(guest):
    bench = Bench(guest, PAIRS[1], "down_with_peer = true")
    with bench.running() as weir:
        assert "port lan (net_virtio) cannot take its link down" in weir.log
        bench.plug("wan", False)
        bench.wait_for_links(wan=False, lan=True)
        bench.plug("wan", True)
        bench.wait_for_links(wan=True, lan=True)
        bench.assert_carries(ORDINARY)
        assert weir.log.count("cannot set its link") == 1
