"""Links that send to one full port share it.

The port is a ring that loops back to weir. One core takes a burst out of it in each turn, while
every source offers a burst, so it is always full however fast the machine is.
"""

import os

import pytest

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


def test_a_light_link_sends_as_much_beside_two_floods_as_it_would_alone(appliance):
    """Its twin has a port with room, and loses the same time whenever the core is held up."""
    rate = ', rate = "10mbit"'
    twin = f"""
        ports.other.device = "net_null98,size=1000,copy=1"
        links.twin = {{ from = "other", to = "sink"{rate} }}
    """
    with appliance(config((1500, 1500, 1000), rate) + twin) as weir:
        before = weir.wait_until(SENT_PACKETS, 100, link="twin")
        target = before.total(SENT_PACKETS, link="twin") + 2000
        after = weir.wait_until(SENT_PACKETS, target, link="twin")
    light, alone = (after.rate_since(before, SENT_BYTES, link=link) for link in ("link2", "twin"))
    assert light == pytest.approx(alone, rel=0.05)
    assert after.total(DROPPED, link="link2", reason="port_stalled") == 0
