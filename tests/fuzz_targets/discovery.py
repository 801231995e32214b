"""The parsers of the neighborhood's datagrams, of RPC replies, of ACLs and of SMB1."""

import struct

from smbfuse.discovery import browser_frames, dns, netbios, wsd_messages
from smbfuse.discovery.local_names import addresses_in
from smbfuse.discovery.wire import Malformed
from smbfuse.smb import fscc, security
from smbfuse.smb.errors import NoCommonDialect, ProtocolError
from smbfuse.smb.rpc import dcerpc, lsa, rap, srvsvc
from smbfuse.smb.rpc.types import RpcError
from smbfuse.smb.smb1 import handshake, header, info, messages, transaction
from tests.discovery import samples
from tests.discovery.samples import smb1_reply

FRAMES = [samples.announcement(1, b"A", b"note"), b"\x0a\2\7\0\0\0ONE\0TWO\0", b"\x08" + bytes(14)]
ENTRY = struct.pack("<I56xI16x", 88, 2) + b"a\0" + bytes(6)


SID = security.encode_sid("S-1-5-32-544")
ACL = struct.pack("<BxHH2xBBHI", 2, 16 + len(SID), 1, 0, 0, 8 + len(SID), 0x1F01FF) + SID
DESCRIPTOR = struct.pack("<BxH4I", 1, 0x8014, 20, 20, *[20 + len(SID)] * 2) + SID + ACL
NAME = struct.pack("<3I", 2, 0, 2) + b"a\0b\0"
LSA_NAMES = b"".join((
    struct.pack("<8I", 1, 1, 2, 32, 1, 4, 3, 4), NAME, struct.pack("<I", 2), SID,
    struct.pack("<7I", 1, 5, 1, 1, 4, 6, 0), NAME, struct.pack("<2I", 1, 0),
))  # fmt: skip


def descriptor(data):
    """What parses is also compared and encoded again, as in a save."""
    parsed = security.parse_descriptor(data)
    if parsed.dacl is not None:
        assert (
            security.parse_descriptor(memoryview(security.with_dacl_of(parsed))).dacl == parsed.dacl
        )
    assert not security.needs_acl_of(parsed, parsed)


def bind_reply(data):
    if split := dcerpc.split_fragment(data):
        dcerpc.check_bind_reply(split[0])


def datagrams(parse, *seeds):
    return parse, (Malformed,), list(seeds)


def rpc(parse, seed):
    return parse, (RpcError,), [seed]


def reply(parse, seed):
    return lambda data: parse(header.decode(data)), (ProtocolError, NoCommonDialect), [seed]


def level(parse, seed):
    return lambda data: parse(memoryview(data)), (ProtocolError,), [seed]


TARGETS = {
    "dns": datagrams(lambda data: addresses_in(dns.decode(data).records, ""), samples.NAME_REPLY),
    "netbios_query": datagrams(
        lambda data: netbios.answer_query(data, netbios.Name("ME", 0), "127.0.0.1"),
        dns.encode(dns.Message(1, 0, [dns.Question(netbios.Name("ME", 0).labels, 0x20)])),
    ),
    "netbios_addresses": datagrams(netbios.decode_addresses, b"\0\0\x0a\0\0\7"),
    "netbios_node_status": datagrams(netbios.decode_node_status, samples.NODE_STATUS),
    "browser_datagram": datagrams(browser_frames.decode_datagram, samples.datagram(FRAMES[0])),
    "browser_frame": datagrams(browser_frames.decode_frame, *FRAMES),
    "wsd_matches": datagrams(wsd_messages.decode_matches, samples.PROBE_MATCHES),
    "wsd_description": datagrams(wsd_messages.decode_description, samples.DESCRIPTION),
    "rpc_bind": rpc(bind_reply, samples.BIND_ACK),
    "srvsvc_shares": rpc(srvsvc.decode_reply, samples.share_page(["one", "two"], 2)),
    "lsa_names": rpc(lsa.decode_reply, LSA_NAMES),
    "security_descriptor": level(descriptor, DESCRIPTOR),
    "smb1_nt_transaction": reply(
        lambda each: transaction.TransactionReply().add(each),
        smb1_reply(0xA0, struct.pack("<3x8Ix", 0, 2, 0, 0, 0, 2, 71, 0), b"ok"),
    ),
    "rap_servers": rpc(
        lambda data: rap.decode_servers(data[:8], data[8:]), b"".join(samples.server_page([b"A"]))
    ),
    "rap_shares": rpc(
        lambda data: rap.decode_shares(data[:8], data[8:]),
        struct.pack("<4H14sHI", 0, 0, 1, 1, b"share", 0, 20) + b"note\0",
    ),
    "smb1_negotiate": reply(
        handshake.parse_terms, smb1_reply(0x72, struct.pack("<7xI22xB", 4356, 8), bytes(8))
    ),
    "smb1_token": reply(handshake.parse_token, smb1_reply(0x73, bytes(6) + b"\2\0", b"ok")),
    "smb1_welcome": reply(handshake.made_guest, smb1_reply(0x73, bytes(6))),
    "smb1_create": reply(messages.parse_created, smb1_reply(0xA2, bytes(68))),
    "smb1_read": reply(
        lambda each: messages.parse_read(each, 9),
        smb1_reply(0x2E, struct.pack("<10xHH10x", 2, 59), b"ok"),
    ),
    "smb1_write": reply(lambda each: messages.parse_write(each, 9), smb1_reply(0x2F, bytes(12))),
    "smb1_transaction": reply(
        lambda each: transaction.TransactionReply().add(each), samples.transaction_part(2, 0, b"ok")
    ),
    "smb1_search": level(lambda data: info.parse_first_page(bytearray(data)), bytes(10)),
    "smb1_entries": level(
        lambda data: info.parse_entries(data, 2, fscc.ID_FULL_DIRECTORY), ENTRY * 2
    ),
    "smb1_all": level(info.parse_all, bytes(72)),
    "smb1_eas": level(info.parse_eas, info.ea(b"name", b"value")),
    "smb1_volume": level(lambda data: info.parse_volume_size(data, info.FS_ALLOCATION), bytes(18)),
}
