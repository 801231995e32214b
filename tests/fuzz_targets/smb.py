"""The parsers of the SMB2 client."""

import trio

from smbfuse.backends.smb.common import mfsymlink
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.names import NameMap
from smbfuse.smb import create, fscc, fsctl, messages, posix
from smbfuse.smb.auth import Ntlm
from smbfuse.smb.crypto import Encryption, Sealer
from smbfuse.smb.errors import ProtocolError
from smbfuse.smb.header import split_frame
from smbfuse.smb.kerberos import parse_response_token
from smbfuse.smb.negotiate import Offer, parse_negotiate
from smbfuse.smb.referral import parse_referral
from smbfuse.vfs.backend import FsError
from tests.smb import samples

NAMES = NameMap("posix")
UNIX_SID = bytes.fromhex("0102000000000016 01000000 e8030000")
POSIX_INFO = bytes(68) + bytes.fromhex("01000000 00000000 a4010000") + UNIX_SID * 2
CHALLENGE = bytes.fromhex(
    "4e544c4d53535000 02000000 0000000030000000 35828860 0123456789abcdef 0000000000000000"
    "0400040030000000 00000000"
)


def on_view(parse, seed, *arguments):
    return lambda data: parse(memoryview(data), *arguments), (ProtocolError,), [seed]


def listing(page):
    return [(NAMES.to_local(name), to_attr(info)) for name, info in fscc.parse_directory(page)]


def unseal(data):
    return Sealer(0x0311, Encryption.AES_128_GCM, bytes(16), b"", 1).unseal(bytearray(data))


def sealed_reply():
    server = Sealer(0x0311, Encryption.AES_128_GCM, bytes(16), b"", 1)
    server._outgoing = server._incoming
    return b"".join(server.seal(samples.READ))


async def answer(challenge):
    ntlm = Ntlm("host", "user", "password")
    await ntlm.step(None)
    return await ntlm.step(challenge)


TARGETS = {
    "smb2 frame": (split_frame, (ProtocolError,), [samples.READ]),
    "smb2 transform": (unseal, (ProtocolError,), [sealed_reply()]),
    "smb2 negotiate": on_view(parse_negotiate, samples.NEGOTIATE, Offer()),
    "smb2 session setup": on_view(messages.parse_session_setup, samples.HEADER + bytes(9)),
    "smb2 tree connect": on_view(messages.parse_tree_connect, samples.HEADER + bytes(16)),
    "smb2 create": on_view(create.parse_create, samples.CREATE),
    "smb2 close": on_view(messages.parse_close, samples.CLOSE),
    "smb2 read": on_view(messages.parse_read, samples.READ, 100),
    "smb2 write": on_view(messages.parse_write, samples.READ, 100),
    "smb2 ioctl": on_view(messages.parse_ioctl, samples.HEADER + bytes(48)),
    "smb2 query": on_view(messages.parse_query, samples.HEADER + bytes(8)),
    "smb2 lease break": on_view(messages.parse_lease_break, samples.LEASE_BREAK),
    "smb2 listing": on_view(listing, samples.DIRECTORY),
    "smb2 file information": on_view(fscc.parse_all, samples.ALL),
    "smb2 posix information": on_view(posix.parse_info, POSIX_INFO),
    "smb2 posix listing": on_view(posix.parse_directory, bytes(8) + POSIX_INFO + b"\2\0\0\0a\0"),
    "smb2 changes": on_view(fscc.parse_changed_paths, bytes(8) + b"\2\0\0\0a\0"),
    "smb2 allocated ranges": on_view(fsctl.parse_ranges, bytes(32)),
    "smb2 file name": on_view(fscc.parse_name, b"\2\0\0\0a\0"),
    "smb2 volume size": on_view(fscc.parse_volume_size, bytes(32)),
    "smb2 extended attributes": on_view(fscc.parse_eas, samples.EAS),
    "smb2 copy": on_view(fsctl.parse_copy, bytes(12)),
    "smb2 interfaces": on_view(fsctl.parse_interfaces, samples.INTERFACES),
    "smb2 snapshots": on_view(fsctl.parse_snapshots, samples.SNAPSHOTS),
    "smb2 reparse point": on_view(fsctl.parse_reparse, samples.SYMLINK),
    "dfs referral": on_view(parse_referral, samples.REFERRAL, samples.REFERRAL_PATH),
    "spnego reply": (parse_response_token, (ProtocolError,), [samples.SPNEGO]),
    "ntlm challenge": (lambda data: trio.run(answer, data), (ProtocolError,), [CHALLENGE]),
    "mf symlink": (mfsymlink.decode, (), [mfsymlink.encode(b"target")]),
    "smb name": (NAMES.to_remote, (FsError,), ["é*.".encode()]),
}
