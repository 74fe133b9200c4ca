"""Runs weir or a peer on a workload, and measures it."""

import os
import re
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..appliance import CHECKOUT, Appliance
from .workload import Workload, pcap_device

WARM_UP_SECONDS = 0.5
MBUF_BYTES = 2500

# The packets received and sent so far.
Counts = tuple[float, float]


def spread(values: Iterable[float], digits: int = 2) -> str:
    """The median, and the range."""
    low, *_, high = ordered = sorted(list(values) * 2)
    return f"{statistics.median(ordered):.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def has_huge_pages(mbufs: int) -> bool:
    free = re.search(r"HugePages_Free:\s+(\d+)", Path("/proc/meminfo").read_text())
    return free is not None and int(free[1]) << 21 >= mbufs * MBUF_BYTES + (400 << 20)


def eal_arguments(cpu: int, mbufs: int, *devices: str, huge: bool = True) -> list[str]:
    megabytes = str((mbufs * 4096 >> 20) + 512)
    ordinary = ["--no-huge", "--no-shconf", "-m", megabytes]
    memory = ["--in-memory"] if huge and has_huge_pages(mbufs) else ordinary
    vdevs = [f"--vdev={device}" for device in devices]
    return [f"--lcores=0@{cpu}", *memory, "--no-pci", "--no-telemetry", *vdevs]


def fresh_appliance(weir: Path, folder: Path, config: str, prefix: Sequence[str] = ()) -> Appliance:
    """Without the last workload's subscribers, which weir would keep if the next has far fewer."""
    for kept in [folder / "weir.last-good.json", *folder.glob("weir.store.sqlite*")]:
        kept.unlink(missing_ok=True)
    return Appliance(weir, folder, config, prefix)


@dataclass
class Rig:
    weir: Path
    folder: Path
    seconds: float
    rounds: int
    may_use_huge_pages: bool = True

    def __post_init__(self) -> None:
        # The last is the one that is measured.
        self.cpus = sorted(os.sched_getaffinity(0))[-2:]

    def peer(self, name: str, march: str = "native") -> Path:
        """Builds a program of scripts/peers."""
        binary, source = self.folder / f"{name}-{march}", CHECKOUT / f"scripts/peers/{name}.c"
        if not binary.exists():
            flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "libdpdk"])
            options = [
                "-O3",
                "-DALLOW_EXPERIMENTAL_API",
                *flags.decode().split(),
                f"-march={march}",
            ]
            subprocess.run(["cc", str(source), "-o", str(binary), *options], check=True)
        return binary

    def measure(self, work: Workload, counts: Callable[[], Counts]) -> float:
        time.sleep(WARM_UP_SECONDS)
        before, began = counts(), time.monotonic()
        time.sleep(self.seconds)
        after, elapsed = counts(), time.monotonic() - began
        received, sent = ((new - old) / elapsed for new, old in zip(after, before, strict=True))
        return work.score(received, sent)

    def weir_on(
        self, work: Workload, captures: list[Path], prefix: Sequence[str] = ()
    ) -> Appliance:
        cores = self.cpus[-len(captures) :]
        huge = str(self.may_use_huge_pages and has_huge_pages(work.mbufs)).lower()
        config = work.config(f"cores = {cores}\nhugepages = {huge}", captures)
        return fresh_appliance(self.weir, captures[0].parent, config, prefix)

    def run_weir(self, work: Workload, captures: list[Path]) -> float:
        with self.weir_on(work, captures) as weir:
            if work.whole_path and work.is_all_protected:
                # Listing a million flows can outlast the warm-up, and costs more than finding them.
                weir.wait_until("weir_link_protected_flows", 0.99 * work.flows)
            return self.measure(work, lambda: weir_counts(weir))

    def peer_command(
        self, work: Workload, captures: list[Path], dequeue: int | None, binary: Path
    ) -> list[str]:
        arguments = [work.mbufs]
        if dequeue is not None:
            queue = work.buffer_packets // work.subscribers if work.subscribers else 64
            arguments += [work.link_bps, dequeue, queue, work.subscribers, work.plan_bps]
        eal = eal_arguments(
            self.cpus[-1],
            work.mbufs,
            pcap_device(captures),
            "net_null0",
            huge=self.may_use_huge_pages,
        )
        return [str(binary), *eal, "--", *map(str, arguments)]

    def run_peer(self, work: Workload, captures: list[Path], dequeue: int | None) -> float:
        """rte_sched, dequeuing so many at a time; or with None, bare I/O."""
        line = self.peer_command(work, captures, dequeue, self.peer("sched"))
        with running_peer(line) as (_, counts):
            return self.measure(work, counts)


def alternate(rig: Rig, *contenders: Callable[[], float]) -> list[list[float]]:
    """Each contender's runs. They take turns, so that a noisy spell hits them all."""
    rounds = [[contender() for contender in contenders] for _ in range(rig.rounds)]
    return [list(runs) for runs in zip(*rounds, strict=True)]


def ratios(ours: list[float], theirs: list[float]) -> str:
    pairs = zip(ours, theirs, strict=True)
    return spread(a / b for a, b in pairs)


def mpps(runs: list[float]) -> str:
    return f"{statistics.median(runs) / 1e6:.1f}"


def weir_counts(weir: Appliance) -> Counts:
    text, names = weir.get("/metrics"), "weir_link_(?:received|sent)_packets_total"
    received, sent = re.findall(rf"^{names}\S* (\S+)", text, re.M)
    return float(received), float(sent)


@contextmanager
def running_peer(line: list[str]) -> Iterator[tuple[int, Callable[[], Counts]]]:
    """Its process id, and a way to ask for its counts."""
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as peer:

        def read_counts() -> Counts:
            said = []
            for text in peer.stdout or []:
                if text.startswith(b"counts "):
                    return float(text.split()[1]), float(text.split()[2])
                said.append(text.decode())
            raise RuntimeError(f"the peer failed:\n{''.join(said[-5:])}")

        def counts() -> Counts:
            peer.send_signal(signal.SIGUSR1)
            return read_counts()

        try:
            read_counts()
            yield peer.pid, counts
        finally:
            peer.kill()
