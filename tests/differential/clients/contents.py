"""Contents that say which file and which write they belong to."""

import re

# Divides a page, so that the kernel never splits the write of one record.
RECORD = 64
_RECORD = re.compile(rb"(\S+) (\S+) (\d+) ~*\n")


def record(file, write, count=1):
    return f"{file} {write} {count} ".ljust(RECORD - 1, "~").encode() + b"\n"


def version(file, write, count):
    """A whole file, of which each record gives the length."""
    return record(file, write, count) * count


def writes_in(file, data):
    """The write of each record, or None for what is not a record of this file."""
    found = (_RECORD.fullmatch(data[at : at + RECORD]) for at in range(0, len(data), RECORD))
    return [each[2].decode() if each and each[1] == file.encode() else None for each in found]


def version_in(file, data):
    """The write of which this is the whole, or None."""
    [write] = writes_in(file, data[:RECORD]) or [None]
    return write if write and data == version(file, write, len(data) // RECORD) else None


def describe(data):
    return f"{len(data)} bytes, {data.count(0)} of them zeros, from {data[:RECORD].rstrip()!r}"
