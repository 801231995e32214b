"""SMB2 requests compared with known bytes, and sample replies parsed whole and cut short."""

import pytest

from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.crypto import FROM_CLIENT, Encryption, Signer, Signing
from smbfuse.smb.errors import ProtocolError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import split_frame
from smbfuse.smb.kerberos import parse_response_token
from smbfuse.smb.negotiate import Offer, negotiate, parse_negotiate
from smbfuse.smb.referral import parse_referral
from smbfuse.smb.times import nt_time, unix_time
from tests.smb import samples
from tests.smb.samples import HANDLE

ID = HANDLE.hex()
INFO = FileInfo(1, 2, 3, 4, size=5, allocated=4096, attributes=0x20)
Z4, Z8 = "00000000", "0000000000000000"


@pytest.mark.parametrize(
    ("request_", "golden"),
    [
        (
            negotiate(Offer((0x0311,), HANDLE, ciphers=(2,), signing=(2,)), "h", b"\xab"),
            f"2400 0100 0100 0000 47000000 {ID} 68000000 0400 0000 1103 0000"
            f"0100 0700 {Z4} 0100 0100 0100 ab 00  0200 0400 {Z4} 0100 0200 {Z4}"
            f"0800 0400 {Z4} 0100 0200 {Z4}  0500 0200 {Z4} 6800",
        ),
        (negotiate(Offer((0x0202,), HANDLE), "h", b""), f"2400 0100 0100 0000 {Z4} {Z8 * 3} 0202"),
        (
            create.create(b"", create.READ_ATTRIBUTES),
            f"3900 00 00 02000000 {Z8 * 2} 80000000 {Z4} 07000000 01000000 {Z4}7800 0000 {Z8} {Z8}",
        ),
        (
            create.create(
                b"a\0", 1, 0x40, 2, 0x20, [create.lease(0x0300, HANDLE), create.timewarp(9)]
            ),
            f"3900 00 ff 02000000 {Z8 * 2} 01000000 20000000 07000000 02000000 40000000 7800 0200"
            "80000000 70000000 6100000000000000"
            f"50000000 1000 0400 0000 1800 34000000 52714c73 {Z4} {ID} 07000000 {Z8 * 4} {Z4}"
            f"{Z4} 1000 0400 0000 1800 08000000 54577270 {Z4} 0900000000000000",
        ),
        (messages.read(HANDLE, 1 << 32, 5), f"3100 50 00 05000000 {Z4}01000000 {ID} {Z8 * 2} 00"),
        (messages.write(HANDLE, 2, b"abc"), f"3100 7000 03000000 0200000000000000 {ID} {Z8 * 2}"),
        (
            messages.lock(HANDLE, 1, 2, 0x12),
            f"3000 0100 {Z4} {ID} 0100000000000000 0200000000000000 12000000 {Z4}",
        ),
        (messages.lease_ack(HANDLE, 3), f"2400 0000 {Z4} {ID} 03000000 {Z8}"),
        (
            messages.set_info(HANDLE, fscc.RENAME, fscc.new_name(b"b\0", True)),
            f"2100 01 0a 18000000 6000 0000 {Z4} {ID} 0100000000000000 {Z8} 02000000 6200 0000",
        ),
    ],
)
def test_requests(request_, golden):
    assert request_.body.hex() == golden.replace(" ", "")


@pytest.mark.parametrize(
    ("parse", "sample", "meaning"),
    [
        (create.parse_create, samples.CREATE, (HANDLE, INFO, create.LEASE_ALL, True, None, True)),
        (messages.parse_close, samples.CLOSE, INFO),
        (lambda data: bytes(messages.parse_read(data, 9)), samples.READ, b"hi"),
        (messages.parse_lease_break, samples.LEASE_BREAK, (HANDLE, 3, True)),
        (fscc.parse_all, samples.ALL, INFO._replace(file_id=42, links=2)),
        (
            fscc.parse_directory,
            samples.DIRECTORY,
            [
                ("a", INFO._replace(file_id=42)),
                ("\ud800", FileInfo(1, 2, 3, 4, 0, 0, 0x410, 43, 0, fsctl.TAG_DFS)),
            ],
        ),
        (fscc.parse_eas, samples.EAS, {b"A": b"xy", b"B": b"z"}),
        (
            fsctl.parse_interfaces,
            samples.INTERFACES,
            [("10.0.0.2", 10**9, True), ("fd00::1", 100, False)],
        ),
        (fsctl.parse_snapshots, samples.SNAPSHOTS, (52, ["@GMT-2024.01.31-12.00.00"])),
        (fsctl.parse_reparse, samples.SYMLINK, (fsctl.TAG_SYMLINK, b"a/b", 0)),
        (
            lambda data: parse_referral(data, samples.REFERRAL_PATH),
            samples.REFERRAL,
            (3, [("far", "data", "sub")], 300),
        ),
        (lambda data: parse_response_token(bytes(data)), samples.SPNEGO, b"abc"),
        (
            lambda data: parse_negotiate(data, Offer())[5:],
            samples.NEGOTIATE,
            (8 << 20, 1 << 20, 8 << 20, 5, Signing.AES_GMAC, Encryption.AES_256_GCM, False),
        ),
    ],
)
def test_replies_whole_padded_and_cut_short(parse, sample, meaning):
    assert parse(memoryview(sample)) == meaning
    assert parse(memoryview(sample + bytes(8))) == meaning
    for length in range(1, len(sample)):
        with pytest.raises(ProtocolError):
            parse(memoryview(sample[:length]))


def test_a_server_cannot_choose_what_was_not_offered():
    for offer in (Offer(dialects=(0x0302,)), Offer(ciphers=(Encryption.AES_128_GCM,))):
        with pytest.raises(ProtocolError, match="not offered"):
            parse_negotiate(memoryview(samples.NEGOTIATE), offer)


def test_a_session_that_may_add_channels_does_not_sign_with_gmac():
    offer = Offer(multichannel=True)
    request = negotiate(offer, "h", b"").body
    assert bytes.fromhex(f"0800 0600 {Z4} 0200 0100 0000") in request
    with pytest.raises(ProtocolError, match="not offered"):
        parse_negotiate(memoryview(samples.NEGOTIATE), offer)


def test_gmac_signatures_of_a_recorded_write():
    """Current releases of Samba lack GMAC, so this is an exchange with an earlier 4.17.12."""
    signer = Signer(Signing.AES_GMAC, bytes.fromhex("6150f0767b321c56724928f21e1494ff"))
    header = f"fe534d42 4000 0100 {Z4} 0900 0101 %s {Z4} 0b00000000000000 {Z4} 984af81f"
    header += " 2b5fcbc600000000 %s"
    request = bytes.fromhex(
        header % ("08000000", Z8 * 2)
        + f"3100 7000 02000000 {Z8} ac1c789300000000 551a324900000000 {Z8 * 2}"
    )
    for parts in ([request + b"hi"], [request, b"hi"]):
        assert signer.sign(11, FROM_CLIENT, *parts).hex() == "288de9e4c07b666c7096c1c60ee73088"

    def reply(count):
        signed = header % ("09000000", "be2d07e18627e8e2db3381e43c86c085")
        return split_frame(bytearray.fromhex(f"{signed} 1100 0000 {count:02x}000000 {Z8}"))[0]

    signer.verify(reply(2))
    with pytest.raises(ProtocolError, match="wrong signature"):
        signer.verify(reply(3))


def test_a_referral_cannot_climb():
    climbing = samples.REFERRAL.replace(b"s\0u\0b\0", b".\0.\0\\\0")
    with pytest.raises(ProtocolError):
        parse_referral(memoryview(climbing), samples.REFERRAL_PATH)


def test_a_chain_is_bounded():
    linked = samples.HEADER[:20] + b"\x40" + samples.HEADER[21:]
    assert len(split_frame(linked * 2 + samples.READ)) == 3
    with pytest.raises(ProtocolError, match="more than"):
        split_frame(linked * 1000 + samples.READ)


def test_times():
    assert nt_time(0) == 116_444_736_000_000_000
    assert unix_time(nt_time(-1_234_500)) == -1_234_500
    # 0 and -1 would tell the server to leave a time alone.
    assert nt_time(-(10**20)) == 1
    assert (unix_time(0), unix_time(2**63 - 1)) == (0, 2**63 - 1)
