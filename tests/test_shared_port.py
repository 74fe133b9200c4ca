"""Links that send to one full port share it.

The port is a ring that loops back to weir. One core takes a burst out of it in each turn, while
every source offers a burst, so it is always full however fast the machine is.
"""

import os

import pytest

from real_clock import Pauses, on_real_clock

SENT_BYTES = "weir_link_sent_bytes_total"
SENT_PACKETS = "weir_link_sent_packets_total"
DROPPED = "weir_link_dropped_packets_total"


def config(lengths, last_link=""):
    """Link `n` floods the port with frames of `lengths[n]`. `last_link` holds more of its keys."""
    text = f"""
        dpdk = {{ hugepages = false, cores = [{max(os.sched_getaffinity(0))}] }}
        ports.full.device = "net_ring0"
        ports.sink.device = "net_null99,no-rx=1"
        links.drain = {{ from = "full", to = "sink" }}
    """
    for n, length in enumerate(lengths):
        more = last_link if n == len(lengths) - 1 else ""
        text += f"""
            ports.source{n}.device = "net_null{n},size={length},copy=1"
            links.link{n} = {{ from = "source{n}", to = "full"{more} }}
        """
    return text


def measure(weir, packets):
    """Two scrapes of the full port, between which it carried that many packets."""
    before = weir.wait_until(SENT_PACKETS, 100_000, link="drain")
    target = before.total(SENT_PACKETS, link="drain") + packets
    return before, weir.wait_until(SENT_PACKETS, target, link="drain")


@pytest.mark.parametrize("lengths", [(1000, 1000), (1500, 200), (200, 1500, 600, 1500)], ids=str)
def test_busy_links_get_equal_bytes(appliance, lengths):
    with appliance(config(lengths)) as weir:
        before, after = measure(weir, 2_000_000)
    rates = [after.rate_since(before, SENT_BYTES, link=f"link{n}") for n in range(len(lengths))]
    assert rates == pytest.approx([sum(rates) / len(rates)] * len(rates), rel=0.05)


@on_real_clock
def test_a_light_link_keeps_its_rate_beside_two_floods(appliance):
    light = ', rate = "1mbit", overhead = 0'
    with appliance(config((1500, 1500, 1000), light)) as weir:
        pauses = Pauses()
        before = weir.wait_until(SENT_PACKETS, 10, link="link2")
        after = weir.wait_until(SENT_PACKETS, 250, link="link2")
        running = pauses.running()
    assert after.total(DROPPED, reason="port_stalled") == 0
    assert 8 * after.rate_since(before, SENT_BYTES, link="link2") >= 0.9e6 * running
