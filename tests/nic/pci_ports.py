"""weir on DPDK's PCI drivers, with vfio-pci, an IOMMU and huge pages. `tests/nic/run` runs it.

Its name keeps it out of the default run. The guest is emulated in software, so rates are low.
"""

import contextlib
import json
import select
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
    for mtu in (1500, 9000):
        nics |= {f"mtu{mtu}-{port}": f"virtio,host_mtu={mtu},mrg_rxbuf=off" for port in PORTS}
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

    def address(self, port):
        return self.guest.addresses[self.nics[port]]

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
        address = bench.address("wan")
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


@pytest.mark.parametrize(
    ("model", "keys", "longest"),
    [("mtu1500", "", 1514), ("mtu9000", "", 1614), ("mtu9000", "mtu = 9000", 9014)],
)
def test_virtio_without_mergeable_buffers_carries_its_hosts_mtu(guest, model, keys, longest):
    bench = Bench(guest, (model, model), keys)
    with bench.running():
        bench.assert_carries([*ORDINARY, patterned(longest)])


@contextlib.contextmanager
def cabled(bench, change=lambda frame: frame):
    """Joins the far ends of the two cables. A frame that `change` makes empty is lost."""

    def carry(source, sink):
        while not done.is_set():
            if select.select([source], [], [], 0.1)[0] and (frame := change(source.recv(1 << 16))):
                sink.send(frame)

    done, ends = threading.Event(), (bench.wan, bench.lan)
    threads = [threading.Thread(target=carry, args=way) for way in (ends, ends[::-1])]
    for port, thread in zip(PORTS, threads, strict=True):
        bench.plug(port, True)
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def selftest(bench):
    """Its status, its report, and the cause of each check that failed."""
    (bench.guest.folder / "weir.toml").write_text(bench.weir.config)
    said = bench.guest.run(f"{WEIR} selftest weir.toml --json --wait 60s > report; echo $?")
    print(said)
    report = json.loads((bench.guest.folder / "report").read_text())
    print(report["ports"], report["rates"], [it for it in report["checks"] if it["summary"]])
    failed = {it["check"]: it["summary"] for it in report["checks"] if it["verdict"] == "failure"}
    return int(said.split()[-1]), report, failed


@pytest.mark.parametrize("models", PAIRS, ids="-".join)
def test_the_selftest_passes_on_a_cable(guest, models):
    bench = Bench(guest, models)
    with cabled(bench):
        status, report, failed = selftest(bench)
    assert (status, failed, report["path"], len(report["rates"])) == (0, {}, "cable", 2)
    assert [it["lost"] for it in report["checks"][:2]] == [0, 0]


def test_the_selftest_names_a_stripped_tag_and_a_small_mtu(guest):
    def spoil(frame):
        frame = frame[:12] + frame[16:] if frame[12:14] == b"\x88\xa8" else frame
        return frame if len(frame) <= 1414 else b""

    bench = Bench(guest, ("e1000e", "virtio"))
    with cabled(bench, spoil):
        status, _, failed = selftest(bench)
    assert (status, list(failed)) == (1, ["60 to 1514 bytes", "802.1ad"])
    assert "MTU is only 1400" in failed["60 to 1514 bytes"] and "stripped" in failed["802.1ad"]


def test_a_device_that_is_reset_behind_weirs_back_ends_it(guest):
    """virtio tells nothing of a reset, and its link stays up."""
    bench = Bench(guest, PAIRS[1])
    with bench.running() as weir:
        bench.assert_carries(ORDINARY)
        # Writing 0 to the device's status resets it (Virtio 1.2, 4.1.4.3). QEMU has that
        # register 20 bytes into the fifth BAR.
        regions = guest.run(f"cat /sys/bus/pci/devices/{bench.address('lan')}/resource")
        guest.write_byte(int(regions.splitlines()[4].split()[0], 16) + 20, 0)

        def has_ended():
            # A weir that has just ended takes no frames.
            with contextlib.suppress(BlockingIOError):
                bench.wan.send(ORDINARY[0])
            return "ended with" in weir.log

        bench.wan.setblocking(False)
        wait_for("weir to give the port up", has_ended, 300)
        assert weir.wait_for_end() == 1
        assert "port lan is lost: its device has stopped sending" in weir.log
    bench.wan.settimeout(30)
    with bench.running():
        # QEMU has kept the frames that came while weir was away.
        bench.wan.send(ORDINARY[1])
        while bench.lan.recv(1 << 16) != ORDINARY[1]:
            pass
        bench.assert_carries(ORDINARY)


@pytest.mark.parametrize("models", PAIRS, ids="-".join)
def test_a_device_that_is_removed_ends_weir_which_lets_it_go(guest, models):
    bench = Bench(guest, models)
    device = f"/sys/bus/pci/devices/{bench.address('lan')}"
    with bench.running() as weir:
        # It returns only once weir has closed the device.
        guest.run(f"echo 1 > {device}/remove")
        assert weir.wait_for_end() == 1
        assert "port lan is lost: its device is being removed" in weir.log
    guest.run(f"echo 1 > /sys/bus/pci/rescan && echo vfio-pci > {device}/driver_override")
    # The guest has a kernel driver for virtio, which has just taken it.
    guest.run(f"[ ! -e {device}/driver ] || echo {bench.address('lan')} > {device}/driver/unbind")
    guest.run(f"echo {bench.address('lan')} > /sys/bus/pci/drivers_probe")
    with bench.running():
        bench.assert_carries(ORDINARY)
