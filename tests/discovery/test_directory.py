from smbfuse.discovery import udp
from smbfuse.discovery.browse_service import BrowseClient
from smbfuse.discovery.directory import MAX_SIGHTINGS, Directory, Server
from tests.discovery.samples import announcement, datagram

SENDER = udp.Target("10.0.0.7", 138)


async def test_announcements_last_36_minutes_or_until_a_goodbye():
    now = 0
    directory = Directory(lambda: now)
    hear = BrowseClient(directory).hear
    for frame in announcement(1, b"QUIET"), announcement(1, b"LEAVING"), announcement(12, b"FAR"):
        await hear(datagram(frame), SENDER)
    now = 36 * 60 - 1
    await hear(datagram(announcement(15, b"MASTER")), SENDER)
    await hear(datagram(announcement(1, b"LEAVING", server_type=0)), SENDER)
    assert [server.name for server in directory.servers()] == ["MASTER", "QUIET"]
    assert directory.workgroups() == [("FAR", ""), ("HOME", "MASTER")]
    now += 1
    assert [server.name for server in directory.servers()] == ["MASTER"]
    assert directory.workgroups() == [("HOME", "MASTER")]


def test_sources_merge_across_case_and_netbios_truncation():
    directory = Directory()
    directory.add_server("browse", Server("A-RATHER-LONG-N", "home", "note"))
    directory.add_server("mdns", Server("a-rather-long-name", addresses=("::1", "10.0.0.7")))
    directory.add_server("wsd", Server("A-RATHER-LONG-NAME", addresses=("10.0.0.7",)))
    assert directory.servers() == [
        ("a-rather-long-name", "HOME", "note", ("10.0.0.7", "::1"), None, ("browse", "mdns", "wsd"))
    ]


def test_a_flood_of_names_is_bounded():
    directory = Directory()
    for number in range(MAX_SIGHTINGS + 5):
        directory.add_server("browse", Server(f"N{number}"))
    assert len(directory.servers()) == MAX_SIGHTINGS
