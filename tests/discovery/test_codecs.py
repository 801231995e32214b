"""The parsers of browser frames, NetBIOS names, DNS and WS-Discovery, on good and bad input."""

import pytest

from smbfuse.discovery import browser_frames as frames
from smbfuse.discovery import dns, netbios, wsd_messages
from smbfuse.discovery.local_names import addresses_in
from smbfuse.discovery.netbios import Name
from smbfuse.discovery.wire import Malformed
from tests.discovery import samples

TEN_FRAMES = [
    (samples.announcement(1, b"A\0x", b"\x82"), frames.Announcement(1, 720000, "A", 0x1003, "é")),
    (b"\x02\0ME\0", frames.AnnouncementRequest("ME")),
    (b"\x08\1\2\0\0\x20\x09\0\0\0\0\0\0\0B\0", frames.RequestElection(1, 0x20000002, 9, "B")),
    (b"\x09\4\7\0\0\0", frames.GetBackupListRequest(4, 7)),
    (b"\x0a\2\7\0\0\0ONE\0TWO\0", frames.GetBackupListResponse(7, ("ONE", "TWO"))),
    (b"\x0bONE\0", frames.BecomeBackup("ONE")),
    (samples.announcement(12, b"HOME", b"A"), frames.Announcement(12, 720000, "HOME", 0x1003, "A")),
    (b"\x0dONE\0", frames.MasterAnnouncement("ONE")),
    (b"\x0e\2", frames.ResetStateRequest(2)),
    (samples.announcement(15, b"A"), frames.Announcement(15, 720000, "A", 0x1003, "")),
]  # fmt: skip


@pytest.mark.parametrize(("data", "frame"), TEN_FRAMES)
def test_all_ten_frames(data, frame):
    assert frames.decode_frame(frames.decode_datagram(samples.datagram(data)).frame) == frame
    assert not isinstance(frame, frames.Request) or frame.encode() == data


def test_every_truncated_datagram_is_malformed():
    data = samples.datagram(samples.announcement(1, b"A"))
    for size in range(len(data)):
        with pytest.raises(Malformed):
            frames.decode_datagram(data[:size])


def test_the_name_from_rfc_1002():
    (record,) = dns.decode(samples.NAME_REPLY).records
    assert record.name == Name("fred", 0x20).labels
    assert Name.from_labels(record.name) == Name("FRED", 0x20)
    assert netbios.decode_addresses(record.data) == ["10.0.0.7"]
    assert netbios.decode_node_status(samples.NODE_STATUS) == [Name("ATTIC", 0x20)]


@pytest.mark.parametrize(
    ("number", "name", "count"), [(0x1234, "FRED", 1), (0x1235, "FRED", 0), (0x1234, "BOB", 0)]
)
def test_only_a_reply_to_our_query_counts(number, name, count):
    query = dns.Message(number, 0, [dns.Question(Name(name, 0x20).labels, netbios.TYPE_NB)])
    assert len(dns.answers(dns.decode(samples.NAME_REPLY), query)) == count


def test_a_name_that_points_at_itself():
    with pytest.raises(Malformed):
        dns.decode(bytes.fromhex("0000 0000 0001 0000 0000 0000 c00c 0001 0001"))


def test_a_link_local_address_needs_its_interface():
    records = [dns.Record((), dns.TYPE_AAAA, b"\xfe\x80" + bytes(13) + b"\1")]
    assert addresses_in(records, "fe80::1%3") == ["fe80::1%3"]
    assert addresses_in(records, "10.0.0.1") == []


def test_ws_discovery_takes_computers_and_no_host_from_a_url():
    assert wsd_messages.decode_matches(samples.PROBE_MATCHES) == [("urn:uuid:1", 5357, "/1/")]
    assert wsd_messages.decode_description(samples.DESCRIPTION) == ("DESK", "corp.example")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_xml_entities_are_refused(encoding):
    with pytest.raises(Malformed):
        wsd_messages.decode_matches('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode(encoding))
