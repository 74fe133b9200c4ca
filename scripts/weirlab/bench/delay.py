"""The delay through an uncongested weir, beside testpmd's, over the same memif ports."""

import itertools
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial

from .. import subscribers
from ..appliance import wait_for
from .rig import Rig, eal_arguments, fresh_appliance, has_huge_pages, spread

PACKETS_PER_SECOND = 100_000
MBUFS = 40_000
SUBSCRIBERS = 20_000

# The median and the 99.9th percentile, in microseconds.
Delays = tuple[float, float]


def memifs(rig: Rig, role: str) -> list[str]:
    place = f"socket={rig.folder}/memif.sock,socket-abstract=no"
    return [f"net_memif{n},id={n},role={role},{place}" for n in (0, 1)]


def probe(rig: Rig, meanwhile: Callable[[], object] = lambda: None) -> Delays:
    eal = eal_arguments(rig.cpus[0], MBUFS, *memifs(rig, "client"))
    line = [str(rig.peer("probe")), *eal, "--", str(3 * rig.seconds), str(PACKETS_PER_SECOND)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while process.poll() is None:
            meanwhile()
            time.sleep(0.2)
        output = process.communicate()[0].decode()
    found = re.search(r"^delays (\d+) (\d+) \d+ (\d+) (\d+)$", output, re.M)
    if found is None or found[1] != found[2]:
        raise RuntimeError(f"the probe failed, or lost frames:\n{output[-400:]}")
    return int(found[3]) / 1e3, int(found[4]) / 1e3


def through_testpmd(rig: Rig) -> Delays:
    eal = eal_arguments(rig.cpus[0], MBUFS, *memifs(rig, "server"))
    eal[0] += f",1@{rig.cpus[-1]}"
    (rig.folder / "memif.sock").unlink(missing_ok=True)
    line = ["dpdk-testpmd", *eal, "--", f"--total-num-mbufs={MBUFS}"]
    quiet = subprocess.DEVNULL
    # It forwards until its input ends.
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet):
        wait_for("testpmd", (rig.folder / "memif.sock").exists)
        time.sleep(1)
        return probe(rig)


def through_weir(rig: Rig, idle: str = "poll", disturbed: bool = False) -> Delays:
    wan, lan = memifs(rig, "server")
    (rig.folder / "memif.sock").unlink(missing_ok=True)
    subscribers.write_many(rig.folder, SUBSCRIBERS, 100, sites=100)
    with (rig.folder / "ShapedDevices.csv").open("a") as file:
        print(subscribers.row("probe", "198.19.0.1", 1000, "s0"), file=file)
    config = f"""
        dpdk.cores = [{rig.cpus[-1]}]
        dpdk.hugepages = {str(has_huge_pages(10 * MBUFS)).lower()}
        dpdk.idle = "{idle}"
        ports = {{ wan.device = "{wan}", lan.device = "{lan}" }}
        [links.download]
        from = "wan"
        to = "lan"
        rate = "10gbit"
        admission.min_fair_rate = "1mbit"
        {subscribers.TABLE}
    """
    buffers = itertools.cycle(["90ms", "100ms"])
    with fresh_appliance(rig.weir, rig.folder, config) as weir:

        def disturb() -> None:
            weir.get("/metrics")
            weir.configure(f'{config}buffer = "{next(buffers)}"')
            weir.ask("reload")

        return probe(rig, disturb) if disturbed else probe(rig)


def delays(rig: Rig, chosen: Callable[[str], bool]) -> Iterator[list[str]]:
    yield ["delay through", "median, µs", "99.9th percentile, µs"]
    forwarders: dict[str, Callable[[Rig], Delays]] = {
        "testpmd": through_testpmd,
        "weir": through_weir,
        "weir, scraped and reloaded": partial(through_weir, disturbed=True),
        'weir, idle = "sleep"': partial(through_weir, idle="sleep"),
    }
    names = list(filter(chosen, forwarders))
    rounds = [{name: forwarders[name](rig) for name in names} for _ in range(rig.rounds)]
    for name in names:
        yield [name, *(spread((each[name][n] for each in rounds), 1) for n in (0, 1))]
