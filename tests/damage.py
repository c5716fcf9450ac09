"""Ways to spoil a message."""

import json
from dataclasses import replace

import zstandard

from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES, Kind


def with_body(part, body):
    """The part, with this compressed body in place of its own."""
    return part[:5] + b"\2\0\0" + (16 + len(body)).to_bytes(8, "little") + body


def body_of(part):
    return zstandard.decompress(part[16:]) if part[5] else part[16:]


def flipped(dice, data, within):
    data = bytearray(data)
    for _ in range(dice.randint(1, 4)):
        data[dice.randrange(min(within, len(data)))] ^= 1 << dice.randrange(8)
    return bytes(data)


def damaged(dice, message):
    """One of the ways to spoil a message, from its framing down to SEAL's own fields."""
    parts, data, kind = list(message.parts), message.pack(), dice.randrange(8)
    if kind == 0:
        return data[: dice.randrange(len(data))]
    if kind == 1:
        return data + bytes(MAX_MESSAGE_BYTES if dice.random() < 0.02 else dice.randrange(1, 10**6))
    if kind == 2:
        return flipped(dice, data, dice.choice([22, 400, len(data)]))
    if kind == 3:
        parts[-1] = parts[-1][: dice.randrange(len(parts[-1]))]
    elif kind == 4:
        parts[-1] = with_body(parts[-1], zstandard.compress(bytes(dice.choice([10**3, 10**7]))))
    elif kind == 5 and message.kind == Kind.SETUP:
        description = json.loads(parts[0])
        odd = [0, 1, 2, 7, 4096, -1, 10**30, True, None, "bfv", 1.5, [60], [[0, 0, 0, 2**70]]]
        description[dice.choice(list(description))] = dice.choice(odd)
        parts[0] = json.dumps(description).encode()
    else:
        inner = body_of(parts[-1])
        inner = flipped(dice, inner[::-1], 90)[::-1] if kind == 6 else flipped(dice, inner, 140)
        parts[-1] = with_body(parts[-1], zstandard.compress(inner))
    return replace(message, parts=parts).pack()
