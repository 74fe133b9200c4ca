"""The package on a fresh server with vfio-pci, from its installation to its purge."""

import base64
import hashlib
import json
import os
import re
import socket

import pytest
from server import CONFIG, PING, Server

SECRET = "0123456789abcdef0123"
LISTENERS = """
    [web]
    listen = "127.0.0.1:443"
    certificate_file = "web.crt"
    key_file = "web.key"
    [radius]
    clients = [{ address = "127.0.0.1", secret_file = "radius.secret" }]
    plans.basic = { download = "3mbit", upload = "1mbit" }
    default_plan = "basic"
"""


@pytest.fixture(scope="module")
def installed():
    with Server({"weir.deb": os.environ["PACKAGE"]}, iommu=True) as server:
        server.install("weir.deb")
        assert (server.unit("ActiveState"), server.unit("UnitFileState")) == (
            "inactive",
            "disabled",
        )
        server.follow_the_manual()
        assert not server.succeeds(PING), "only weir may join the two hosts"
        server.run("systemctl enable weir")
        yield server


@pytest.fixture
def server(installed):
    installed.run("systemctl start weir")
    installed.wait_for_forwarding()
    return installed


def accounting_start(user, address, secret):
    """RFC 2866, sections 3 and 5."""
    values = {1: user.encode(), 8: socket.inet_aton(address), 40: (1).to_bytes(4), 44: b"1"}
    attributes = b"".join(bytes([kind, 2 + len(value)]) + value for kind, value in values.items())
    header = bytes([4, 1]) + (20 + len(attributes)).to_bytes(2)
    authenticator = hashlib.md5(header + bytes(16) + attributes + secret.encode()).digest()
    return header + authenticator + attributes


def test_changes_by_command_api_and_radius_outlast_a_restart(server):
    server.run(f"""
        cd /etc/weir; umask 077; echo {SECRET} > radius.secret
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -keyout web.key -out web.crt -subj /CN=weir -addext subjectAltName=IP:127.0.0.1
        echo '{LISTENERS}' >> {CONFIG}
        systemctl reload weir
    """)
    server.run("weir subscribers set a --address 198.51.100.1 --download 1mbit --upload 1mbit")
    plan = {"download": {"max_bps": 2_000_000}, "upload": {"max_bps": 1_000_000}}
    server.run(f"""
        token=$(weir token add billing --role admin)
        curl -sS --fail-with-body --cacert /etc/weir/web.crt -H "Authorization: Bearer $token" \
            -X PUT --json '{json.dumps({"addresses": ["198.51.100.2"], **plan})}' \
            https://127.0.0.1/api/v1/subscribers/b
    """)
    request = base64.b64encode(accounting_start("c", "198.51.100.3", SECRET)).decode()
    server.run(f"""
        exec 3<>/dev/udp/127.0.0.1/1813
        base64 -d <<<{request} >&3; timeout 60 head -c 1 <&3
    """)
    server.run("systemctl restart weir")
    assert [server.ask(f"subscriber {name}")["download"]["max_bps"] for name in "abc"] == [
        1e6,
        2e6,
        3e6,
    ]


def test_only_the_services_process_is_replaced_when_memory_runs_out(server):
    forwarder, services = server.unit("MainPID"), server.ask("status")["services"]["pid"]
    scores = server.run(f"cat /proc/{{{forwarder},{services}}}/oom_score_adj")
    assert scores.split() == ["-900", "0"]
    # This has the kernel choose and kill one process, as it would if memory had run out.
    server.run(f"echo 1000 > /proc/{services}/oom_score_adj; echo f > /proc/sysrq-trigger")
    server.wait_until("journalctl -u weir | grep 'killed by the OOM killer'")
    server.wait_until("curl -sf 127.0.0.1:9464/metrics -o /dev/null")
    assert server.ask("status")["services"]["pid"] != services
    assert (server.unit("ActiveState"), server.unit("MainPID")) == ("active", forwarder)
    server.wait_for_forwarding()


def test_it_forwards_for_the_samples_subscribers_and_stops_cleanly(server):
    assert server.ask("subscriber 1004")["download"]["max_bps"] == 1000e6
    assert "weir_link_sent_packets_total" in server.run("curl -sf 127.0.0.1:9464/metrics")
    server.run("systemctl stop weir")
    assert server.unit("Result") == "success"
    assert "stopped with the pool full" in server.run("journalctl --sync; journalctl -u weir")
    assert not server.succeeds(PING)


def test_the_group_may_use_the_control_socket_and_others_may_not(server):
    as_user = "setpriv --reuid=nobody --regid=nogroup"
    server.run(f"{as_user} --groups=weir weir status")
    assert not server.succeeds(f"{as_user} --clear-groups weir status")


def test_a_reload_takes_up_a_change_and_a_broken_one_fails_and_changes_nothing(server):
    process = server.unit("MainPID")
    server.run("sed -i 's/,5,1,50,10,/,5,1,15,10,/' /etc/weir/ShapedDevices.csv")
    server.run("systemctl reload weir")
    assert server.ask("subscriber 1001")["download"]["max_bps"] == 15e6
    server.run(f"echo 'x [' >> {CONFIG}")
    reloaded = server.succeeds("systemctl reload weir")
    server.run(f"sed -i '$d' {CONFIG}")
    assert not reloaded and server.unit("MainPID") == process
    server.wait_for_forwarding()


@pytest.mark.parametrize(("signal", "result"), [("KILL", "signal"), ("STOP", "watchdog")])
def test_systemd_replaces_a_forwarder_that_dies_or_hangs(server, signal, result):
    process, invocation = server.unit("MainPID"), server.unit("InvocationID")
    server.run(f"kill -{signal} {process}")
    server.wait_until(f"[ ! -e /proc/{process} ] && systemctl is-active weir")
    server.wait_for_forwarding()
    assert f"Failed with result '{result}'" in server.run(f"journalctl INVOCATION_ID={invocation}")


def test_the_watchdog_leaves_a_sound_forwarder_alone(server):
    process = server.unit("MainPID")
    assert server.unit("WatchdogUSec") == "10s"
    server.run("sleep 12")
    assert server.unit("MainPID") == process


def test_removing_keeps_the_operators_files_and_purging_leaves_none_of_weirs(server):
    """It is the last, since it takes the package away."""
    assert server.run("dpkg --verify weir | cut -c11-") == f"c {CONFIG}"
    kept = "md5sum /etc/weir/*"
    server.run("weir sites set Harbour --download 90mbit")
    before = server.run(kept)

    server.run("apt-get -y remove weir")
    assert not server.succeeds("pgrep weir") and server.unit("LoadState") == "not-found"
    assert server.run(kept) == before
    server.run("cd /var/lib/weir; [ -s weir.last-good.json ]; [ -s weir.store.sqlite ]")

    server.run("apt-get -y purge weir")
    left = server.run("find /etc /run /usr /var /dev/hugepages -path '*weir*' -not -type d")
    added = set(re.findall(r"/etc/weir/\S+", before)) - {CONFIG}
    # `weir doctor` had the operator write the last.
    assert set(left.split()) == added | {"/etc/sysctl.d/80-weir.conf"}
