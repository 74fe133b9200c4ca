"""A network namespace that holds the test itself, weir, and both ends of weir's wire."""

import ctypes
import os
import socket
from contextlib import ExitStack

from conftest import WEIR
from weirlab.appliance import Appliance
from weirlab.wire import run

ETH_P_ALL = 3
SO_RCVBUFFORCE = 33


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns")


class Island(ExitStack):
    """`wan` and `lan` are raw sockets at the far ends of weir's ports of those names."""

    def __enter__(self):
        with ExitStack() as undo:
            self.name = f"weir{os.getpid()}-island"
            run("ip", "netns", "add", self.name)
            undo.callback(run, "ip", "netns", "delete", self.name)
            undo.callback(_enter, undo.enter_context(open("/proc/thread-self/ns/net")))
            with open(f"/run/netns/{self.name}") as namespace:
                _enter(namespace)
            run("ip", "link", "set", "lo", "up")
            self.wan, self.lan = (undo.enter_context(self.end(port)) for port in ("wan", "lan"))
            self.push(undo.pop_all())
        return self

    @staticmethod
    def cable(name):
        """A silent veth pair: NAME and NAME-far."""
        run("ip", "link", "add", name, "type", "veth", "peer", f"{name}-far")
        for end in (name, f"{name}-far"):
            run("ip", "link", "set", end, "addrgenmode", "none")
            run("ip", "link", "set", end, "up")

    def end(self, port):
        """A new cable, and a raw socket at its far end."""
        self.cable(port)
        end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        end.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        end.bind((f"{port}-far", ETH_P_ALL))
        end.settimeout(20)
        return end

    @staticmethod
    def config(download):
        """`download` holds more keys of the link from `wan` to `lan`, and more tables."""
        return f"""
            dpdk = {{ hugepages = false, idle = "sleep" }}
            ports = {{ wan.device = "wan", lan.device = "lan" }}
            [links.upload]
            from = "lan"
            to = "wan"
            [links.download]
            from = "wan"
            to = "lan"
            {download}
        """

    def weir(self, folder, download):
        return Appliance(WEIR, folder, self.config(download), ("ip", "netns", "exec", self.name))

    def cross(self, frame):
        """Sends a frame in at `wan`, and returns the next to come out at `lan`."""
        self.wan.send(bytes(frame))
        return self.lan.recv(2048)
