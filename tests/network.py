"""Real server processes on loopback, and a relay that mistreats messages."""

import heapq
import itertools
import os
import random
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import zmq

from encrypted_runtime.link.credentials import load_credentials

COMMAND = [sys.executable, "-m", "cipherloop"]
ANY_PORT = "tcp://127.0.0.1:*"
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


class ServerProcess:
    def __init__(self, keys, *options, python_options=()):
        self.command = [sys.executable, *python_options, *COMMAND[1:]]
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
