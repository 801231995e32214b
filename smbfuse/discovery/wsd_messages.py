"""Builds and parses the SOAP messages of WS-Discovery, by which Windows computers are found.

Probe and Resolve are multicast over UDP, and are answered with matches. A computer's name is in its
description (MS-PBSD), which is fetched over HTTP. This module does no I/O. Its input may come from
anyone on the network, and whatever is wrong with it raises `Malformed`.
"""

import http.client
import io
import re
import urllib.parse
import uuid
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from smbfuse.discovery.wire import Malformed

MAX_SIZE = 1 << 17

_ADDRESSING = "http://schemas.xmlsoap.org/ws/2004/08/addressing"
_DISCOVERY = "http://schemas.xmlsoap.org/ws/2005/04/discovery"
_EVERYONE = "urn:schemas-xmlsoap-org:ws:2005:04:discovery"


class Match(NamedTuple):
    """A computer that has answered: its identifier, and the port and path of its description.

    `port` is None if the answer had no usable URL, which then takes a Resolve to get.
    """

    endpoint: str
    port: int | None
    path: str


def _envelope(to: str, action: str, body: str = "", headers: str = "") -> bytes:
    return (
        '<?xml version="1.0" encoding="utf-8"?>'
        '<soap:Envelope xmlns:soap="http://www.w3.org/2003/05/soap-envelope"'
        f' xmlns:wsa="{_ADDRESSING}" xmlns:wsd="{_DISCOVERY}"'
        ' xmlns:wsdp="http://schemas.xmlsoap.org/ws/2006/02/devprof">'
        f"<soap:Header><wsa:To>{escape(to)}</wsa:To><wsa:Action>{action}</wsa:Action>"
        f"<wsa:MessageID>{uuid.uuid4().urn}</wsa:MessageID>{headers}</soap:Header>"
        f"<soap:Body>{body}</soap:Body></soap:Envelope>"
    ).encode()


def _address(element: str, address: str) -> str:
    return f"<wsa:{element}><wsa:Address>{escape(address)}</wsa:Address></wsa:{element}>"


def probe() -> bytes:
    body = "<wsd:Probe><wsd:Types>wsdp:Device</wsd:Types></wsd:Probe>"
    return _envelope(_EVERYONE, f"{_DISCOVERY}/Probe", body)


def resolve(endpoint: str) -> bytes:
    body = f"<wsd:Resolve>{_address('EndpointReference', endpoint)}</wsd:Resolve>"
    return _envelope(_EVERYONE, f"{_DISCOVERY}/Resolve", body)


def description_request(match: Match, address: str) -> bytes:
    """Return the whole HTTP request for the description of the computer at `address`."""
    headers = _address("ReplyTo", f"{_ADDRESSING}/role/anonymous")
    headers += _address("From", uuid.uuid4().urn)
    action = "http://schemas.xmlsoap.org/ws/2004/09/transfer/Get"
    body = _envelope(match.endpoint, action, headers=headers)
    host = f"[{address.partition('%')[0]}]" if ":" in address else address
    return (
        f"POST {match.path} HTTP/1.1\r\nHost: {host}:{match.port}\r\nConnection: close\r\n"
        f"Content-Type: application/soap+xml\r\nContent-Length: {len(body)}\r\n\r\n"
    ).encode() + body


def _parse(data: bytes) -> ElementTree.Element:
    try:
        text = data.decode("utf-8-sig")
        # Refusing a DOCTYPE rules out attacks by entity expansion, and SOAP never has one. NULs are
        # refused because a DOCTYPE in UTF-16 would slip past that test.
        if "<!DOCTYPE" in text or "\0" in text:
            raise ValueError("not SOAP")
        return ElementTree.fromstring(text)
    except (ValueError, ElementTree.ParseError) as error:
        raise Malformed(str(error)) from None


def decode_matches(data: bytes) -> list[Match]:
    """Return the computers in a ProbeMatches or a ResolveMatches, leaving out other devices."""
    root, matches = _parse(data), []
    for match in (*root.iterfind(".//{*}ProbeMatch"), *root.iterfind(".//{*}ResolveMatch")):
        endpoint = match.findtext("{*}EndpointReference/{*}Address", "").strip()
        if 0 < len(endpoint) < 256 and "Computer" in match.findtext("{*}Types", "Computer"):
            matches.append(Match(endpoint, *_location(match.findtext("{*}XAddrs", ""))))
    return matches


def _location(urls: str) -> tuple[int | None, str]:
    """Return the port and the path of the first usable URL.

    Its host is ignored on purpose, so that a reply cannot send us to a third machine.
    """
    for url in urls.split():
        try:
            parts = urllib.parse.urlsplit(url)
            if parts.scheme == "http" and re.fullmatch(r"[!-~]{0,255}", parts.path):
                return parts.port or 80, parts.path or "/"
        except ValueError:
            continue
    return None, ""


class _Received(io.BytesIO):
    """Stands in for the socket that `http.client` wants to read."""

    def makefile(self, _mode: str) -> "_Received":
        return self


def decode_description(reply: bytes) -> tuple[str, str]:
    """Return a computer's name and its workgroup or domain, given the whole HTTP reply."""
    try:
        response = http.client.HTTPResponse(_Received(reply))  # type: ignore[arg-type]
        response.begin()
        body = response.read(MAX_SIZE)
    except (http.client.HTTPException, ValueError, OverflowError) as error:
        raise Malformed(str(error)) from None
    computer = _parse(body).findtext(".//{*}Host/{*}Computer", "").strip()
    # The text has the form NAME/Workgroup:HOME or NAME/Domain:CORP.
    name, _, membership = computer.replace("\\", "/").partition("/")
    if not name:
        raise Malformed("not a computer")
    return name, membership.partition(":")[2]
