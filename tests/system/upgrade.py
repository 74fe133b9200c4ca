"""From the last release's package to this one, and back, on a server that is forwarding."""

import os

from server import CONFIG, HOME, Server

LAST_GOOD = "/var/lib/weir/weir.last-good.json"


def runs_the_installed_program(server):
    return server.succeeds(f"[ /proc/{server.unit('MainPID')}/exe -ef /usr/bin/weir ]")


def restart_on_the_last_good_copy(server):
    server.run("systemctl restart weir")
    server.wait_for_forwarding()
    assert runs_the_installed_program(server)
    metrics = server.run("curl -sf 127.0.0.1:9464/metrics")
    assert "\nweir_subscribers_from_last_good 1" in metrics
    assert server.ask("subscriber 1001")["download"]["max_bps"] == 50e6


def test_an_upgrade_cuts_nothing_until_the_restart_and_keeps_what_was_stored():
    packages = {"old.deb": os.environ["RELEASED_PACKAGE"], "new.deb": os.environ["PACKAGE"]}
    with Server(packages, iommu=True) as server:
        server.install("old.deb")
        server.follow_the_manual()
        server.run("systemctl enable --now weir")
        server.wait_for_forwarding()
        files = f"md5sum {CONFIG} {LAST_GOOD}"
        process, before = server.unit("MainPID"), server.run(files)

        assert "systemctl restart weir" in server.install("new.deb")
        assert (server.unit("MainPID"), server.run(files)) == (process, before)
        assert (server.unit("UnitFileState"), server.unit("NeedDaemonReload")) == ("enabled", "no")
        assert not runs_the_installed_program(server)
        # Until the restart, the new commands talk to the old forwarder.
        server.run(f"weir check {CONFIG}; weir status; weir subscriber {HOME}; weir flows")
        server.run("systemctl reload weir")
        server.wait_for_forwarding()

        server.run("rm /etc/weir/ShapedDevices.csv")
        restart_on_the_last_good_copy(server)

        # The old release must read the copy that this one writes.
        server.run(f"""
            rm {LAST_GOOD}; cp /usr/share/weir/ShapedDevices.csv /etc/weir
            systemctl reload weir; rm /etc/weir/ShapedDevices.csv
        """)
        server.install("old.deb --allow-downgrades")
        assert not runs_the_installed_program(server)
        restart_on_the_last_good_copy(server)
