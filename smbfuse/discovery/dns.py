"""Encodes and decodes DNS messages (RFC 1035). It does no I/O.

The NetBIOS name service, LLMNR and mDNS all use this format, so one small codec serves the three. A
name is a tuple of labels, and a record's data stays raw. Bad input raises `Malformed`.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from smbfuse.discovery.wire import Malformed, Reader

Labels = tuple[bytes, ...]

TYPE_A = 1
TYPE_AAAA = 28
FLAG_RESPONSE = 0x8000
OPCODE_MASK = 0x7800
RCODE_MASK = 0x000F

_CLASS_IN = 1
_POINTER = 0xC0
_MAX_LABEL = 63
_MAX_NAME_STEPS = 128


class Question(NamedTuple):
    name: Labels
    type: int


class Record(NamedTuple):
    name: Labels
    type: int
    data: bytes


class Message(NamedTuple):
    id: int
    flags: int
    questions: Sequence[Question] = ()
    # Decoding puts the answer, authority and additional sections here. Encoding makes all answers.
    records: Sequence[Record] = ()


def encode_name(name: Labels) -> bytes:
    if not all(0 < len(label) <= _MAX_LABEL for label in name):
        raise Malformed("a label is empty or too long")
    return b"".join(bytes([len(label)]) + label for label in name) + b"\0"


def encode(message: Message) -> bytes:
    counts = len(message.questions), len(message.records), 0, 0
    parts = [struct.pack(">6H", message.id, message.flags, *counts)]
    for question in message.questions:
        parts += encode_name(question.name), struct.pack(">HH", question.type, _CLASS_IN)
    for record in message.records:
        # The time to live is 30 s, since we answer only for our own name, during a brief survey.
        fixed = struct.pack(">HHIH", record.type, _CLASS_IN, 30, len(record.data))
        parts += encode_name(record.name), fixed, record.data
    return b"".join(parts)


def read_name(reader: Reader) -> Labels:
    """Read a name, following compression pointers. The steps are limited, as pointers can loop."""
    labels: list[bytes] = []
    for _ in range(_MAX_NAME_STEPS):
        (length,) = reader.take(1)
        if not length:
            return tuple(labels)
        if length >= _POINTER:
            reader = Reader(reader.data, (length - _POINTER) << 8 | reader.take(1)[0])
        elif length > _MAX_LABEL:
            raise Malformed("a label of an unknown kind")
        else:
            labels.append(reader.take(length))
    raise Malformed("a name that never ends")


def decode(data: bytes) -> Message:
    reader = Reader(data)
    identifier, flags, question_count, *record_counts = reader.unpack(">6H")
    questions = [
        Question(read_name(reader), reader.unpack(">HH")[0]) for _ in range(question_count)
    ]
    records = []
    for _ in range(sum(record_counts)):
        name = read_name(reader)
        kind, _, _, length = reader.unpack(">HHIH")
        records.append(Record(name, kind, reader.take(length)))
    return Message(identifier, flags, questions, records)


def answers(message: Message, query: Message) -> list[Record]:
    """Return the records for the name in `query`, if `message` is a successful reply to it."""
    if message.id != query.id:
        return []
    if message.flags & (FLAG_RESPONSE | OPCODE_MASK | RCODE_MASK) != FLAG_RESPONSE:
        return []
    wanted = [label.lower() for label in query.questions[0].name]
    return [r for r in message.records if [label.lower() for label in r.name] == wanted]
