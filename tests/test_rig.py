"""The rig itself: no test may pass over a weir that has died."""

import signal

import pytest

IDLE = """
    dpdk = { hugepages = false, idle = "sleep" }
    ports = { wan.device = "net_ring0", lan.device = "net_ring1" }
    links.download = { from = "wan", to = "lan" }
"""


def die(weir, how):
    """Behind the rig's back."""
    weir.process.send_signal(how)
    weir.process.wait(20)


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 0)])
def test_a_weir_that_ends_unasked_fails_the_test_with_its_log(appliance, how, status):
    with pytest.raises(RuntimeError, match=rf"(?s)unasked \(status {status}\).*INFO forwarding"):
        with appliance(IDLE) as weir:
            die(weir, how)


def test_asking_a_dead_weir_to_end_does_not_excuse_it(appliance):
    with pytest.raises(RuntimeError, match="ended unasked"), appliance(IDLE) as weir:
        die(weir, signal.SIGKILL)
        weir.end(signal.SIGKILL)


def test_an_end_that_was_asked_for_excuses_only_that_run(appliance):
    weir = appliance(IDLE)
    with weir:
        assert weir.end(signal.SIGKILL) == -signal.SIGKILL
    with pytest.raises(RuntimeError, match="ended unasked"), weir:
        die(weir, signal.SIGKILL)
