"""Real server processes on loopback, and a relay that mistreats messages."""

import heapq
import itertools
import os
import random
import select
import socket as sockets
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import zmq

from encrypted_runtime.link.credentials import load_credentials

COMMAND = [sys.executable, "-m", "cipherloop"]
ANY_PORT = "tcp://127.0.0.1:*"
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


class ServerProcess:
    def __init__(self, keys, *options, python_options=(), command=None):
        self.command = command or [sys.executable, *python_options, *COMMAND[1:]]
        self.keys, self.options, self.address = keys, options, ANY_PORT
        self.log = keys / f"server-{time.monotonic_ns()}.log"
        self.start()

    def start(self):
        words = ["serve", "--keys", self.keys / "server", "--listen", self.address, *self.options]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.command, *map(str, words)],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=ENVIRONMENT,
            )
        with self.process.stdout as out:
            self.address = out.readline().split()[-1]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def memory_mb(self):
        with open(f"/proc/{self.process.pid}/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


def client_socket(context, keys, address):
    credentials, socket = load_credentials(keys, "plant"), context.socket(zmq.DEALER)
    socket.curve_secretkey = credentials.secret_key
    socket.curve_publickey = zmq.curve_public(credentials.secret_key)
    socket.curve_serverkey = credentials.peer_public_key
    socket.linger, socket.reconnect_ivl, socket.routing_id = 0, 10, os.urandom(8).hex().encode()
    socket.connect(address)
    return socket


@contextmanager
def relay(keys, server_address, treat):
    """Yield the address of a relay for one plant. It holds both sides' credentials.

    `treat(data, to_server)` returns the (delay, data) pairs to send in place of a message.
    """
    context, done = zmq.Context(), threading.Event()
    front, back = context.socket(zmq.ROUTER), client_socket(context, keys, server_address)
    front.curve_secretkey, front.curve_server = load_credentials(keys, "server").secret_key, True
    front.linger, front.router_handover = 0, True
    front.bind(ANY_PORT)
    address = front.last_endpoint.decode()

    def pump():
        queue, order, plant = [], itertools.count(), b""
        while not done.is_set():
            for socket in zmq.select([front, back], [], [], 0.002)[0]:
                *sender, data = socket.recv_multipart()
                plant = sender[0] if sender else plant
                for delay, sent in treat(data, socket is front):
                    heapq.heappush(
                        queue, (time.monotonic() + delay, next(order), socket is front, sent)
                    )
            while queue and queue[0][0] <= time.monotonic():
                *_, to_server, data = heapq.heappop(queue)
                back.send(data) if to_server else front.send_multipart([plant, data])

    thread = threading.Thread(target=pump)
    thread.start()
    try:
        yield address
    finally:
        done.set()
        thread.join()
        context.destroy(0)


def unreliable(seed, counts):
    """Drops, delays and repeats 5% of the messages each. Delays reorder them too."""
    dice = random.Random(seed)

    def treat(data, to_server):
        fate = dice.choices(["drop", "delay", "repeat", "pass"], [5, 5, 5, 85])[0]
        counts[fate] += 1
        late = (dice.uniform(0.002, 0.15), data)
        return {"drop": [], "delay": [late], "repeat": [(0, data), late], "pass": [(0, data)]}[fate]

    return treat


def recording(messages):
    def treat(data, to_server):
        messages.append(data)
        return [(0, data)]

    return treat


class Tunnel:
    """A TCP relay on loopback. With no `server` it accepts and closes, as ssh does.

    `rate` is in bytes a second, each way. After `vanish` the connections so far stay open and mute.
    """

    def __init__(self, server=None, rate=None):
        self.server, self.rate, self.accepted, self.ended_by_server = server, rate, 0, 0
        self.carried = 0
        self._listener, self._done = sockets.create_server(("127.0.0.1", 0)), threading.Event()
        self.address, self._mute_until = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}", 0
        self._threads, self._ends = [threading.Thread(target=self._accept)], []
        self._threads[0].start()

    def vanish(self):
        self._mute_until = self.accepted

    def drop(self):
        """End the connections so far."""
        for each in self._ends:
            with suppress(OSError):
                each.shutdown(sockets.SHUT_RDWR)

    def _accept(self):
        while not self._done.is_set():
            if not select.select([self._listener], [], [], 0.05)[0]:
                continue
            near = self._listener.accept()[0]
            if not self.server:
                near.close()
                continue
            self.accepted += 1
            far = sockets.create_connection(("127.0.0.1", int(self.server.rpartition(":")[2])))
            self._ends += [near, far]
            for ends in ((near, far, False), (far, near, True)):
                ends[0].setsockopt(sockets.IPPROTO_TCP, sockets.TCP_NODELAY, 1)
                self._threads.append(
                    threading.Thread(target=self._pump, args=(*ends, self.accepted))
                )
                self._threads[-1].start()

    def _pump(self, source, sink, from_server, number):
        with suppress(OSError):
            while not self._done.is_set():
                if not select.select([source], [], [], 0.05)[0]:
                    continue
                if not (data := source.recv(1024 if self.rate else 65536)):
                    self.ended_by_server += from_server
                    break
                self.carried += len(data)
                time.sleep(len(data) / self.rate if self.rate else 0)
                if number > self._mute_until:
                    sink.sendall(data)
        with suppress(OSError):
            if number > self._mute_until:
                sink.shutdown(sockets.SHUT_RDWR)
        self._done.wait()
        source.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._done.set()
        for thread in self._threads:
            thread.join()
        self._listener.close()


def wait_until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
