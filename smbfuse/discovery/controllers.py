"""Finds the controllers of an Active Directory domain, through SRV records in DNS (RFC 2782).

In a path such as //corp.example.com/dfs, the first name is a domain and not a server. Kerberos has
no ticket for that name, so the client must connect to one of the domain's controllers instead.
"""

import ctypes
import random
import re

import trio

from smbfuse.discovery import dns
from smbfuse.discovery.dial import is_address
from smbfuse.discovery.wire import Malformed, Reader

_TYPE_SRV = 33
_CLASS_IN = 1
_ASK_SECONDS = 4.0
_MAX_MESSAGE = 65535
_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)+", re.ASCII)


async def find_controllers(domain: str) -> list[str]:
    """Return the controllers' host names, best first, or [] if DNS knows of no such domain."""
    domain = domain.lower().removesuffix(".")
    if is_address(domain) or not _HOST_NAME.fullmatch(domain):
        return []
    with trio.move_on_after(_ASK_SECONDS):
        question = f"_ldap._tcp.dc._msdcs.{domain}"
        answer = await trio.to_thread.run_sync(_ask_system, question, abandon_on_cancel=True)
        try:
            return parse_controllers(answer, domain)
        except Malformed:
            pass
    return []


def _ask_system(name: str) -> bytes:
    """Return the raw DNS reply to an SRV query, or nothing if the query failed.

    Python has no call for this. The C library's res_query uses the system's own name servers.
    """
    try:
        library = ctypes.CDLL(None)
        # Before glibc 2.34, the function was called __res_query and was in libresolv.
        query = getattr(library, "res_query", None) or ctypes.CDLL("libresolv.so.2")["__res_query"]
    except (OSError, AttributeError):
        return b""
    answer = ctypes.create_string_buffer(_MAX_MESSAGE)
    size = query(name.encode(), _CLASS_IN, _TYPE_SRV, answer, _MAX_MESSAGE)
    return answer.raw[: max(size, 0)]


def parse_controllers(answer: bytes, domain: str) -> list[str]:
    """Return the hosts in an SRV reply by priority, with equal ones in random order.

    DNS replies are not authenticated, and we would log in to these hosts. So any name outside
    `domain` is left out.
    """
    priorities = {}
    for record in dns.decode(answer).records:
        if record.type == _TYPE_SRV:
            # A compressed name points to an offset in the message, so the record's data is read
            # with the whole message in front of it.
            reader = Reader(answer + record.data, len(answer))
            priority, _, _ = reader.unpack(">3H")
            name = b".".join(dns.read_name(reader)).decode("latin-1").lower()
            if _HOST_NAME.fullmatch(name) and name.endswith(f".{domain}"):
                priorities[name] = priority
    return sorted(priorities, key=lambda name: (priorities[name], random.random()))
