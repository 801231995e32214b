"""Valid messages, laid out from the specifications and not by the code under test."""

import struct

from smbfuse.discovery import browser_frames
from smbfuse.discovery.netbios import Name


def announcement(opcode, name, comment=b"", server_type=0x1003):
    fixed = struct.pack("<BBI16sBBIBBH", opcode, 7, 720000, name, 6, 1, server_type, 15, 1, 0xAA55)
    return fixed + comment + b"\0"


def datagram(frame, workgroup="HOME"):
    wrapped = browser_frames.Datagram(Name("SENDER", 0), Name(workgroup, 0x1D), frame)
    return browser_frames.encode_datagram(wrapped, "127.0.0.1")


NAME_REPLY = (
    bytes.fromhex("1234 8500 0000 0001 0000 0000")
    + b"\x20EGFCEFEECACACACACACACACACACACACA\0"
    + bytes.fromhex("0020 0001 0003f480 0006 0000 0a000007")
)
NODE_STATUS = b"\2" + b"ATTIC".ljust(15) + b"\x20\x04\0" + b"HOME".ljust(15) + b"\0\x84\0"

PROBE_MATCHES = b"""<?xml version="1.0" encoding="utf-8"?>
<s:Envelope xmlns:s="urn:s" xmlns:a="urn:a" xmlns:d="urn:d"><s:Body><d:ProbeMatches>
<d:ProbeMatch><a:EndpointReference><a:Address>urn:uuid:1</a:Address></a:EndpointReference>
<d:Types>wsdp:Device pub:Computer</d:Types><d:XAddrs>http://elsewhere:5357/1/</d:XAddrs>
</d:ProbeMatch>
<d:ProbeMatch><a:EndpointReference><a:Address>urn:uuid:2</a:Address></a:EndpointReference>
<d:Types>wsdp:Device wprt:PrintDeviceType</d:Types></d:ProbeMatch>
</d:ProbeMatches></s:Body></s:Envelope>"""
DESCRIPTION = (
    b"HTTP/1.1 200 OK\r\n\r\n"
    b'<E xmlns:p="urn:p"><p:Host><p:Computer>DESK/Domain:corp.example</p:Computer></p:Host></E>'
)


def ndr_string(text):
    data = f"{text}\0".encode("utf-16-le")
    return struct.pack("<III", len(data) // 2, 0, len(data) // 2) + data + bytes(len(data) % 4)


def share_page(names, resume=None):
    head = struct.pack("<6I", 1, 1, 1, len(names), 1, len(names))
    entries = struct.pack("<III", 1, 0, 1) * len(names)
    texts = b"".join(ndr_string(name) + ndr_string("note") for name in names)
    return head + entries + texts + struct.pack("<4I", 9, 1, resume or 0, 234 if resume else 0)


def rpc_fragment(kind, flags, call_id, body):
    return struct.pack("<BBBB4sHHI", 5, 0, kind, flags, b"\x10", 16 + len(body), 0, call_id) + body


BIND_ACK = rpc_fragment(12, 3, 1, struct.pack("<HHIH2sB3x24x", 4280, 4280, 1, 2, b"x", 1))


def server_page(names, more=False, converter=1000):
    pointer = 0xDEAD0000 | 26 * len(names) + converter
    data = b"".join(struct.pack("<16sBBII", name, 4, 9, 3, pointer) for name in names) + b"note\0"
    return struct.pack("<4H", 234 if more else 0, converter, len(names), 99), data


def smb1_reply(command, words, data=b"", status=0):
    header = struct.pack("<4sBIBH20x", b"\xffSMB", command, status, 0x88, 0xC043)
    return header + bytes([len(words) // 2]) + words + struct.pack("<H", len(data)) + data


def transaction_part(total, place, data):
    words = struct.pack("<HH2x6H2x", 0, total, 0, 0, 0, len(data), 55, place)
    return smb1_reply(0x32, words, data)
