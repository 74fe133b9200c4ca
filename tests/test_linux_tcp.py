"""Linux's TCP between two network namespaces, through `weir run`."""

from concurrent.futures import ThreadPoolExecutor

from real_clock import assert_link_lost_none, never_faster_than, on_real_clock
from weirlab import flood
from weirlab.appliance import wait_for
from weirlab.hosts_traffic import ENDLESS, Transfer, ping_until_answered
from weirlab.subscribers import TABLE, row, write_files
from weirlab.wire import Wire

HOMES = ["198.18.1.1", "198.18.1.2"]
# Fifty a second, of 122 bytes on the wire.
PINGS_BPS = 50 * 122 * 8


def wait_for_segments(transfer, count):
    """Until each of its flows has delivered so many more."""
    before = transfer.segments()

    def have_come():
        return all(new >= old + count for new, old in zip(transfer.segments(), before, strict=True))

    wait_for(f"{count} more segments of each flow", have_come, 120)


@on_real_clock
def test_tcp_goes_on_beside_a_flood_and_no_ping_is_lost(appliance, wire):
    with appliance(wire.config(f'rate = "{flood.LINK_BPS}bit"\n{flood.CROSS_PROTECT}')) as weir:
        tcp, udp = Transfer(wire), Transfer(wire)
        tcp.begin_endless_tcp(flood.TCP_FLOWS)
        udp.begin(ENDLESS, "-u", "-b", str(flood.FLOOD_BPS), "-l", "1400")
        weir.wait_until("weir_link_dropped_packets_total", 5000, link="download")
        with never_faster_than(flood.LINK_BPS, wire.client), ThreadPoolExecutor() as pool:
            pings = pool.submit(ping_until_answered, wire, 200)
            wait_for_segments(tcp, 5000)
        assert_link_lost_none(weir, pings.result())


@on_real_clock
def test_one_flow_goes_on_beside_a_neighbours_thirty_within_their_site(
    namespaces, appliance, folder
):
    write_files(folder, [row(home, home, 100, "site") for home in HOMES], {"site": 40})
    with Wire(HOMES) as wire, appliance(wire.config('rate = "1gbit"' + TABLE)):
        transfers = [Transfer(wire, home) for home in HOMES]
        for transfer, flows in zip(transfers, (1, 30), strict=True):
            transfer.begin_endless_tcp(flows)
        with never_faster_than(40e6, wire.client):
            wait_for_segments(transfers[0], 5000)
            wait_for_segments(transfers[1], 10)


@on_real_clock
def test_a_loaded_plan_adds_under_5_ms_to_a_ping(namespaces, appliance, folder):
    """The control is a ping at the same time to a neighbour who is idle."""
    write_files(folder, [row(home, home, 20) for home in HOMES], {})
    with Wire(HOMES) as wire, appliance(wire.config('rate = "1gbit"' + TABLE)) as weir:
        Transfer(wire).begin_endless_tcp(8)
        with never_faster_than(20e6 + PINGS_BPS, wire.client), ThreadPoolExecutor() as pool:
            loaded, idle = pool.map(lambda home: ping_until_answered(wire, 200, home), HOMES)
        assert_link_lost_none(weir, loaded)
    # A queue would delay every ping, and pauses delay only some.
    assert loaded.percentile(25) < idle.percentile(25) + 5
