"""Discovery and mounts by name, on a simulated LAN of real servers.

The tests that need a master browser come last. Its election takes over 20 s, which pass while the
other tests run.
"""

import contextlib
import errno
import json
import os
import select
import signal
import socket
import struct
import subprocess
import threading

import pytest

from smbfuse.discovery import browser_frames as frames
from smbfuse.discovery import netbios
from smbfuse.discovery.neighborhood import open_neighborhood
from tests.discovery.samples import announcement, datagram
from tests.support.lan import Lan
from tests.support.mounts import Mount, command
from tests.support.processes import wait_until

WITH_SMB1 = {"server min protocol": "NT1", "smb ports": "445 139"}
MASTER = {"preferred master": "yes"}
MEMBER = {"local master": "no"}
OPEN = {"guest ok": "yes"}


@pytest.fixture(scope="module")
def lan():
    with Lan() as lan:
        names = "laptop", "watcher", "attic", "cellar", "desk", "clerk", "mac", "windows", "ghost"
        for name in names:
            setattr(lan, name, lan.add(name))
        home, office = {"workgroup": "HOME"}, {"workgroup": "OFFICE"}
        only_139 = {"server max protocol": "NT1", "smb ports": "139", "server string": "Old box"}
        lan.attic.start_samba(WITH_SMB1 | MASTER | home | {"wins support": "yes"})
        lan.cellar.start_samba(WITH_SMB1 | MEMBER | home | only_139, port=139)
        # As Samba comes today: without SMB1, this master cannot hand its list out.
        lan.desk.start_samba(MASTER | office, share_settings=OPEN)
        lan.clerk.start_samba(MEMBER | office)
        for host in lan.attic, lan.cellar, lan.desk, lan.clerk:
            host.start_nmbd()
        lan.mac.start_samba(port=4455, share_settings=OPEN)
        lan.mac.start_avahi("Someone's Mac", port=4455)
        lan.windows.start_samba(share_settings=OPEN)
        lan.windows.start_wsdd("OFFICE")
        lan.ghost.start_samba()
        lan.ghost.start_wsdd("OFFICE")
        os.killpg(lan.ghost.samba.process.pid, signal.SIGSTOP)
        for host in lan.attic, lan.cellar, lan.desk, lan.mac, lan.windows:
            (host.samba.root / "name").write_text(host.name)
        for name in "attic", "cellar":
            await_netbios(lan, name)
        wait_until(
            lambda: {"mac", "windows", "ghost"} <= set(servers(browse(lan.laptop))), "all", 60
        )
        yield lan


def await_netbios(lan, *query):
    lookup = "nmblookup", "-s", "/dev/null", "-B", Lan.BROADCAST, *query
    wait_until(lambda: not lan.laptop.run(*lookup, check=False).returncode, f"nmbd: {query}", 90)


@pytest.fixture(scope="module")
def elected(lan):
    for workgroup in "HOME", "OFFICE":
        await_netbios(lan, "-M", workgroup)
    wait_until(lambda: "cellar" in servers(browse(lan.cellar)), "the master's list", 90)
    return lan


def browse(host, *arguments, prefix=()):
    return json.loads(host.run(*prefix, command("smbfuse"), "browse", "--json", *arguments).stdout)


def servers(listing):
    return {server["name"].lower(): server for server in listing["servers"]}


def mount(lan, source, *options):
    return Mount("smbfuse", source, *options, prefix=lan.laptop.network_prefix)


def login(host):
    return f"credentials={host.samba.credentials}"


def udp_socket(host, port):
    with host.network():
        sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    sock.bind(("", port))
    return sock


@contextlib.contextmanager
def meanwhile(action):
    """Repeats `action`, which must not block, during the block."""
    done = threading.Event()

    def repeat():
        while not done.wait(0.02):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        action()


def waiting(sock):
    while select.select([sock], [], [], 0)[0]:
        yield sock.recvfrom(65535)


@contextlib.contextmanager
def overheard(lan, port):
    """What the laptop broadcasts to `port`."""
    heard = []

    def listen():
        heard.extend(data for data, (sender, _) in waiting(sock) if sender == lan.laptop.address)

    with udp_socket(lan.watcher, port) as sock, meanwhile(listen):
        yield heard


def test_a_mount_by_netbios_name(lan):
    with overheard(lan, 137) as heard, mount(lan, "//attic/share", login(lan.attic)) as mounted:
        assert (mounted.path / "name").read_text() == "attic"
    assert heard


def test_a_name_that_the_system_knows_causes_no_broadcast(lan):
    with lan.hosts_file.open("a") as hosts:
        hosts.write(f"{lan.attic.address} known\n")
    with overheard(lan, 137) as heard, mount(lan, "//known/share", login(lan.attic)) as mounted:
        assert (mounted.path / "name").read_text() == "attic"
    assert not heard


@pytest.mark.parametrize("name", ["mac.local", "mac"])
def test_a_mount_by_mdns_name(lan, name):
    with mount(lan, f"//{name}:4455/share", "guest") as mounted:
        assert (mounted.path / "name").read_text() == "mac"


def test_a_mount_by_llmnr_name(lan):
    """Debian has no LLMNR responder but systemd's, so this one is scripted."""

    def answer():
        for query, asker in waiting(sock):
            if query[12:] == b"\6pretty\0\0\1\0\1":
                record = b"\xc0\x0c" + struct.pack(">HHIH", 1, 1, 30, 4)
                head = query[:2] + struct.pack(">5H", 0x8000, 1, 1, 0, 0) + query[12:]
                sock.sendto(b"garbage", asker)
                sock.sendto(head + record + socket.inet_aton(lan.windows.address), asker)

    with udp_socket(lan.watcher, 5355) as sock, meanwhile(answer):
        group = socket.inet_aton("224.0.0.252") + socket.inet_aton(lan.watcher.address)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        with mount(lan, "//pretty/share", "guest") as mounted:
            assert (mounted.path / "name").read_text() == "windows"


def test_wins_finds_a_name_where_no_broadcast_can(lan):
    remote = lan.add("remote")
    remote.run("ip", "address", "flush", "dev", "eth0")
    remote.run("ip", "address", "add", f"{remote.address}/32", "dev", "eth0")
    remote.run("ip", "route", "add", "10.77.0.0/24", "dev", "eth0")
    failed = remote.run(command("smbfuse"), "browse", "//attic", check=False)
    assert "unknown host" in failed.stderr
    listing = browse(remote, "//attic", "-o", f"wins={lan.attic.address}")
    assert "share" in [share["name"] for share in listing["shares"]]


def test_smb1_on_port_139_only_on_request(lan, tmp_path):
    arguments = command("smbfuse"), "//cellar/share", tmp_path, "-o", login(lan.cellar)
    failed = lan.laptop.run(*arguments, check=False)
    assert (failed.returncode, "vers=1.0" in failed.stderr) == (32, True)
    data = os.urandom(1 << 20)
    with mount(lan, "//cellar/share", "vers=1.0", login(lan.cellar)) as mounted:
        (mounted.path / "copy").write_bytes(data)
    assert (lan.cellar.samba.root / "copy").read_bytes() == data


def test_garbage_is_dropped_and_control_characters_are_escaped(lan):
    good = datagram(announcement(1, b"EVIL\x1b[2J", b"two\nlines\x07"), "GRP\x1b")

    def announce():
        for data in b"", good[:-9], good[:40], os.urandom(200), good:
            sock.sendto(data, (lan.laptop.address, 138))

    with udp_socket(lan.watcher, 0) as sock, meanwhile(announce):
        result = lan.laptop.run(command("smbfuse"), "browse")
    assert all(word in result.stdout for word in (r"EVIL\x1b[2J", r"two\nlines\x07", r"GRP\x1b"))
    assert result.stdout.replace("\n", "").isprintable()
    assert not result.stderr


def test_a_dead_host_holds_up_no_other(lan):
    with mount(lan, "//") as mounted:
        wait_until(lambda: {"GHOST", "mac"} <= set(os.listdir(mounted.path)), "both hosts")
        stuck = subprocess.Popen(["ls", mounted.path / "GHOST"], stderr=subprocess.PIPE, text=True)
        wait_until(lambda: connections(lan, lan.ghost), "the dead host to be dialed")
        assert (mounted.path / "mac/share/name").read_text() == "mac"
        assert stuck.poll() is None
        assert os.strerror(errno.EHOSTUNREACH) in stuck.communicate(timeout=60)[1]


def connections(lan, host):
    """Closed ones too, while the kernel remembers them."""
    listed = lan.laptop.run("ss", "-Htan", "dst", host.address).stdout
    ends = (line.split()[3:5] for line in listed.splitlines())
    return {ours for ours, theirs in ends if theirs.endswith((":445", ":4455"))}


def test_two_workgroups_and_their_servers(elected):
    with overheard(elected, 138) as heard:
        listing = wait_until(
            lambda: "clerk" in servers(found := browse(elected.laptop)) and found, "CLERK", 60
        )
    masters = {workgroup["name"]: workgroup["master"] for workgroup in listing["workgroups"]}
    assert masters == {"HOME": "ATTIC", "OFFICE": "DESK"}
    assert {name: (s["workgroup"], *s["sources"]) for name, s in servers(listing).items()} == {
        "attic": ("HOME", "browse"),
        "cellar": ("HOME", "browse"),
        "desk": ("OFFICE", "browse"),
        "clerk": ("OFFICE", "browse"),
        "windows": ("OFFICE", "wsd"),
        "ghost": ("OFFICE", "wsd"),
        "mac": ("", "mdns"),
    }
    assert servers(listing)["cellar"]["comment"] == "Old box"
    kinds = {type(frames.decode_frame(frames.decode_datagram(data).frame)) for data in heard}
    assert kinds == {frames.GetBackupListRequest, frames.AnnouncementRequest}


async def test_the_master_sends_its_backup_list_once_we_answer_for_our_name(elected):
    heard = []
    with elected.laptop.network():
        async with open_neighborhood() as neighborhood:
            ask = neighborhood.browser._backups

            async def spy(workgroup):
                heard.append((workgroup, *(names := await ask(workgroup))))
                return names

            neighborhood.browser._backups = spy
            for _ in range(10):
                if ("HOME", "ATTIC") not in heard:
                    await neighborhood.survey()
    assert ("HOME", "ATTIC") in heard


def test_without_the_privileged_ports_the_master_is_asked_directly(elected):
    unprivileged = "setpriv", "--bounding-set", "-net_bind_service"
    wait_until(lambda: "cellar" in servers(browse(elected.laptop, prefix=unprivileged)), "CELLAR")


def test_the_neighborhood_mount(elected, tmp_path):
    lan, credentials = elected, tmp_path / "credentials"
    credentials.touch(0o600)
    user = lan.attic.samba.credentials.read_text()
    credentials.write_text(f"{user}[attic]\n{user}")
    before = [connections(lan, host) for host in (lan.mac, lan.windows)]
    with mount(lan, "//", f"credentials={credentials}") as mounted:
        top = mounted.path
        wanted = {"attic", "cellar", "desk", "mac", "windows", "home", "office"}
        wait_until(lambda: wanted <= {name.lower() for name in os.listdir(top)}, "every host", 60)
        subprocess.run(["ls", "-l", top, top / "HOME", top / "OFFICE"], check=True, timeout=60)
        assert not (top / ".git").exists() and not (top / "WINDOWS" / ".git").exists()
        for host, old in zip((lan.mac, lan.windows), before, strict=True):
            assert connections(lan, host) <= old
        assert os.readlink(top / "HOME" / "CELLAR") == "../CELLAR"
        for path in "HOME/ATTIC", "attic", "OFFICE/DESK", "mac", "Windows":
            assert (top / path / "share/name").read_text() == path.lower().split("/")[-1]
        assert not connections(lan, lan.windows) <= before[1]
        (top / "attic/share/mine").write_text("x")
        (top / "DESK/share/theirs").write_text("x")
        assert (lan.attic.samba.root / "mine").stat().st_uid == 0
        assert (lan.desk.samba.root / "theirs").stat().st_uid != 0
        with pytest.raises(PermissionError):
            os.listdir(top / "clerk" / "share")
        with pytest.raises(PermissionError):
            os.mkdir(top / "HOME" / "new")


def test_elect_calls_one_election_that_we_cannot_win(elected):
    with overheard(elected, 138) as heard:
        browse(elected.laptop, "--elect", "-o", "workgroup=NOBODY")
    sent = [
        (each.destination, frames.decode_frame(each.frame))
        for each in map(frames.decode_datagram, heard)
    ]
    assert [pair for pair in sent if isinstance(pair[1], frames.RequestElection)] == [
        (netbios.Name("NOBODY", netbios.ELECTION), frames.RequestElection(0, 0, 0, ""))
    ]
