"""`weir top`: its figures, and its screen in a real terminal."""

import signal
import subprocess

import pytest

from conftest import WEIR, need_tools, weir
from test_flows import HOSTILE_NAME, flooded_weir
from weirlab.appliance import wait_for

PANELS = ["Links", "Delay", "Drops", "Cores", "Busiest subscribers", "Busiest flows"]


class Terminal:
    """A tmux server of its own, with one shell command in it."""

    def __init__(self, folder, command):
        self.server = ["tmux", "-u", "-f", "/dev/null", "-S", folder / "tmux"]
        self.tmux("new-session", "-d", "-x", "80", "-y", "24", command)

    def tmux(self, *words):
        return subprocess.check_output([*self.server, *words], text=True)

    def resize(self, columns, rows):
        self.tmux("resize-window", "-x", str(columns), "-y", str(rows))

    def shows(self, *texts, without="\0"):
        def screen():
            text = self.tmux("capture-pane", "-p")
            return all(one in text for one in texts) and without not in text and text

        return wait_for(f"the screen to show {texts}", screen, 15)


def test_the_figures_are_those_of_the_plans():
    with flooded_weir() as running:
        top, text = running.ask("top"), running.command("top").stdout
    big, small = top["subscribers"]
    assert (big["id"], big["name"], big["max_bps"], small["id"]) == (
        "big",
        HOSTILE_NAME,
        20e6,
        "small",
    )
    # A core that is kept from its CPU sends less, and never more.
    assert 5e6 < big["rate_bps"] < 22e6 and 1e6 < small["rate_bps"] < 5.5e6
    assert big["drops_per_second"] > 0 and big["delay_seconds"] > 0
    download, upload = top["links"]
    assert 6e6 < download["sent_bps"] < 29e6 < download["received_bps"]
    assert sum(download["drops_per_second"].values()) > 0
    assert download["delays"]["backlogged"]["p99_seconds"] > 0
    assert (upload["sent_bps"], upload["delays"]) == (0, {})
    assert (top["flows"][0]["destination_port"], top["flows"][0]["subscriber"]) == (50001, "big")
    assert [line for line in text.splitlines() if line in PANELS] == PANELS
    assert "\x1b" not in text


def test_the_screen_fits_any_size_outlives_weir_and_gives_the_terminal_back(folder):
    need_tools("tmux")
    with flooded_weir() as running:
        terminal = Terminal(
            folder, f"{WEIR} top --socket {running.socket}; echo status $?; sleep 60"
        )
        try:
            terminal.shows(*PANELS, "fair rate", "queue_", "198.19.0.1:50001", "big Café")
            for size in [(1, 1), (12, 3), (40, 10)]:
                terminal.resize(*size)
            terminal.shows("Links", "q quit", without="fair rate")
            terminal.resize(200, 60)
            terminal.shows(*PANELS, "protected", "東京")
            terminal.resize(80, 5)
            terminal.shows("Links", "q quit", without="Busiest")
            terminal.tmux("send-keys", "BTab", "Down", "Down")
            terminal.shows("Busiest flows 3-", without="Links")
            assert running.end(signal.SIGTERM) == 0
            terminal.shows("OUT OF DATE")
            with running:
                terminal.shows("Busiest flows", without="OUT OF DATE")
            terminal.tmux("send-keys", "q")
            terminal.shows("status 0", without="q quit")
        finally:
            terminal.tmux("kill-server")


@pytest.mark.parametrize("command", ["top", "flows"])
def test_without_a_weir_it_says_where_it_looked(folder, command):
    done = weir(command, "--socket", folder / "none")
    assert done.returncode == 1 and f"cannot reach weir at {folder}/none" in done.stderr
