"""Linux TCP transfers that arrive at random, and whose users give up when kept waiting.

Run as a program, it is the server (`serve`) or the users (`fetch SECONDS`). The traffic is that of
`weir sim overload` at 200% load, with no delay on the path.
"""

import asyncio
import json
import random
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .appliance import wait_for
from .wire import SERVER_ADDRESS, Wire

PORT = 8080
LINK_BPS = 20_000_000
WARM_UP_SECONDS = 20
SHAPE = 1.5


@dataclass(frozen=True)
class Kind:
    load_bps: float
    least_bytes: int
    most_bytes: int
    # Its user gives up this long after falling behind a rate, or without one after asking.
    patience_seconds: float
    patient_bps: float | None = None

    def arrivals(self, seconds: float) -> Iterator[tuple[float, int]]:
        """Poisson times and Pareto sizes, the same in every run."""
        cut = 1 - (self.least_bytes / self.most_bytes) ** (SHAPE - 1)
        mean_bits = 8 * self.least_bytes * (1 + cut / (SHAPE - 1))
        rng, at = random.Random(self.least_bytes), 0.0
        while (at := at + rng.expovariate(self.load_bps / mean_bits)) < seconds:
            yield at, min(int(self.least_bytes * rng.paretovariate(SHAPE)), self.most_bytes)


KINDS = {
    "downloads": Kind(34e6, 1_000_000, 20_000_000, 10, 500e3),
    "pages": Kind(4e6, 15_000, 100_000, 5),
}

# When a transfer ended, its size, how long it took, and whether it finished.
Ending = tuple[float, int, float, bool]


async def serve() -> None:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            writer.write(bytes(int(await reader.readline())))
            await writer.drain()
        except (ConnectionError, ValueError):
            pass
        writer.close()

    listener = socket.create_server((SERVER_ADDRESS, PORT), backlog=1024)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    await (await asyncio.start_server(answer, sock=listener, backlog=1024)).serve_forever()


async def transfer(kind: Kind, size: int) -> bool:
    loop, writer = asyncio.get_running_loop(), None
    end = loop.time() + kind.patience_seconds
    try:
        async with asyncio.timeout_at(end) as limit:
            reader, writer = await asyncio.open_connection(SERVER_ADDRESS, PORT)
            writer.write(b"%d\n" % size)
            while size > 0 and (got := len(await reader.read(1 << 20))):
                size -= got
                if kind.patient_bps:
                    end += 8 * got / kind.patient_bps
                    limit.reschedule(end := min(end, loop.time() + kind.patience_seconds))
    except OSError:
        pass
    finally:
        if writer:
            writer.transport.abort()
    return size == 0


async def fetch(seconds: float) -> dict[str, list[Ending]]:
    endings: dict[str, list[Ending]] = {name: [] for name in KINDS}
    began = time.monotonic()

    async def user(name: str, at: float, size: int) -> None:
        await asyncio.sleep(at)
        finished = await transfer(KINDS[name], size)
        now = time.monotonic() - began
        endings[name].append((now, size, now - at, finished))

    arrivals = [(name, *one) for name, kind in KINDS.items() for one in kind.arrivals(seconds)]
    await asyncio.wait([asyncio.create_task(user(*one)) for one in arrivals], timeout=seconds)
    return {
        name: [ending for ending in ended if ending[0] > WARM_UP_SECONDS]
        for name, ended in endings.items()
    }


def begin(wire: Wire, seconds: float) -> subprocess.Popen[str]:
    """Starts both ends. The result prints the endings by kind, as JSON."""
    folder = __file__.rsplit("/", 2)[0]
    program = ("env", f"PYTHONPATH={folder}", sys.executable, "-Bm", __name__)
    wire.server.start(*program, "serve")
    wait_for("the server to listen", lambda: f":{PORT} " in wire.server.run("ss", "-ltn"))
    return wire.client.start(*program, "fetch", str(seconds))


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        asyncio.run(serve())
    else:
        print(json.dumps(asyncio.run(fetch(float(sys.argv[2])))))
