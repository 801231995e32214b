"""How the table of discovered servers merges its sources, expires records and limits its size."""

from smbfuse.discovery import udp
from smbfuse.discovery.browse_service import BrowseClient
from smbfuse.discovery.server_table import MAX_RECORDS, Server, ServerTable
from tests.discovery.samples import announcement, datagram

SENDER = udp.Target("10.0.0.7", 138)


async def test_announcements_last_36_minutes_or_until_a_goodbye():
    now = 0
    table = ServerTable(lambda: now)
    on_datagram = BrowseClient(table).on_datagram
    for frame in announcement(1, b"QUIET"), announcement(1, b"LEAVING"), announcement(12, b"FAR"):
        await on_datagram(datagram(frame), SENDER)
    now = 36 * 60 - 1
    await on_datagram(datagram(announcement(15, b"MASTER")), SENDER)
    await on_datagram(datagram(announcement(1, b"LEAVING", server_type=0)), SENDER)
    assert [server.name for server in table.servers()] == ["MASTER", "QUIET"]
    assert table.workgroups() == [("FAR", ""), ("HOME", "MASTER")]
    now += 1
    assert [server.name for server in table.servers()] == ["MASTER"]
    assert table.workgroups() == [("HOME", "MASTER")]


def test_sources_merge_across_case_and_netbios_truncation():
    table = ServerTable()
    table.add_server("browse", Server("A-RATHER-LONG-N", "home", "note"))
    table.add_server("mdns", Server("a-rather-long-name", addresses=("::1", "10.0.0.7")))
    table.add_server("wsd", Server("A-RATHER-LONG-NAME", addresses=("10.0.0.7",)))
    assert table.servers() == [
        ("a-rather-long-name", "HOME", "note", ("10.0.0.7", "::1"), None, ("browse", "mdns", "wsd"))
    ]


def test_a_flood_of_names_is_bounded():
    table = ServerTable()
    for number in range(MAX_RECORDS + 5):
        table.add_server("browse", Server(f"N{number}"))
    assert len(table.servers()) == MAX_RECORDS
