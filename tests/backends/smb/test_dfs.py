"""A DFS namespace over real servers, which share a port on different loopback addresses."""

import errno
import os
import stat
import struct

import pytest

from smbfuse.backends.settings import Login
from smbfuse.smb.header import Command, to_wire
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Changes, MountError
from tests.backends.smb.meddler import Meddler, Refuser, rewrite
from tests.backends.smb.support import OWNER, connected, fails_with, get, names, put
from tests.support.mounts import Mount, mount_smb
from tests.support.samba import Samba


def server(host, port=None, settings=None, **keywords):
    settings = {"interfaces": f"{host}/8", **(settings or {})}
    return Samba(settings, {"msdfs root": "yes"}, host=host, port=port, **keywords)


def link(path, *targets):
    path.symlink_to("msdfs:" + ",".join(target.replace("/", "\\") for target in targets))


@pytest.fixture(scope="module")
def servers():
    proxy = {
        name: {"msdfs root": "yes", "msdfs proxy": target.replace("/", "\\")}
        for name, target in {
            "proxy": "/127.0.0.2/share/sub",
            "relay": "/127.0.0.9/share,/127.0.0.1/proxy",
            "round": "/127.0.0.1/round",
        }.items()
    }
    with server("127.0.0.1", shares=proxy) as first, server("127.0.0.2", first.port) as second:
        (second.root / "sub" / "deep").mkdir(parents=True)
        (second.root / "sub" / "f").write_bytes(b"second")
        (first.root / "local").mkdir()
        (first.root / "local" / "f").write_bytes(b"first")
        link(first.root / "Link", "127.0.0.2/share/sub")
        link(first.root / "local" / "twin", "127.0.0.2/share/sub")
        link(first.root / "spare", "127.0.0.9/share", "127.0.0.2/share/sub")
        link(first.root / "dead", "127.0.0.9/share")
        link(first.root / "loop", "127.0.0.1/share/loop")
        link(second.root / "sub" / "back", "127.0.0.1/share/local")
        yield first, second


@pytest.fixture
async def backend(servers):
    async with connected(servers[0]) as backend:
        yield backend


def test_a_mount_spans_servers(servers):
    first, second = servers
    with mount_smb(first) as mount:
        assert (mount.path / "Link" / "back" / "f").read_bytes() == b"first"
        (mount.path / "Link" / "new").write_bytes(b"x")
        assert (second.root / "sub" / "new").read_bytes() == b"x"
        with pytest.raises(OSError, match="cross-device"):
            os.rename(mount.path / "Link" / "new", mount.path / "new")
        (mount.path / "Link" / "new").unlink()


async def test_links_are_folders_until_they_are_entered(backend):
    listed = dict(await backend.list(()))
    assert stat.S_ISDIR(listed[b"dead"].mode) and listed[b"dead"].remote
    assert await backend.lookup((b"link",)) == (b"Link", await backend.stat((b"Link",)))
    assert await names(backend, (b"Link",)) == [b"back", b"deep", b"f"]
    assert (await backend.stat((b"Link",))).file_id == listed[b"Link"].file_id
    assert (await backend.change((b"Link",), Changes(mtime=10**18))).file_id == listed[
        b"Link"
    ].file_id
    with fails_with(errno.EBUSY):
        await backend.rmdir((b"Link",))
    with fails_with(errno.EEXIST):
        await backend.mkdir((b"Link",), 0o755, OWNER)


async def test_referrals_are_kept_for_their_lifetime(backend, caplog):
    caplog.set_level("DEBUG", "smbfuse.trace")
    for _ in range(2):
        await backend.stat((b"Link", b"f"))
    assert caplog.text.count("IOCTL 0x00060194") == 1
    (place,) = backend._namespace.root.opened.values()
    place.links[(b"link",)].expires = float("-inf")
    await backend.stat((b"Link", b"f"))
    assert caplog.text.count("IOCTL 0x00060194") == 2


async def test_two_links_to_one_folder_have_ids_of_their_own(backend):
    paths = [(b"Link", b"deep"), (b"local", b"twin", b"deep")]
    assert len({(await backend.stat(path)).file_id for path in paths}) == 2


async def test_renames(backend, servers):
    await put(backend, (b"local", b"moving"))
    with fails_with(errno.EXDEV):
        await backend.rename((b"local", b"moving"), (b"Link", b"moving"), replace=True)
    await put(backend, (b"Link", b"a"))
    await backend.rename((b"Link", b"a"), (b"Link", b"deep", b"b"), replace=True)
    assert os.listdir(servers[1].root / "sub" / "deep") == ["b"]


async def test_dead_targets_and_loops(backend):
    assert await get(backend, (b"spare", b"f")) == b"second"
    with fails_with(errno.EHOSTUNREACH):
        await backend.list((b"dead",))
    with fails_with(errno.ELOOP):
        await backend.list((b"loop",))


@pytest.mark.parametrize(
    "source", [{"prefix": ("Link",)}, {"prefix": ("Link", "back", "twin")}, {"share": "proxy"}]
)
async def test_referrals_at_mount_time(servers, source):
    async with connected(servers[0], seal=True, **source) as backend:
        assert await get(backend, (b"f",)) == b"second"
        assert not (await backend.stat(())).remote
        assert backend.status().encryption


def test_links_into_other_namespaces(servers):
    first, second = servers
    link(first.root / "abroad", "127.0.0.1/proxy")
    link(first.root / "further", "127.0.0.1/relay/deep")
    link(first.root / "circle", "127.0.0.1/round")
    link(first.root / "nowhere", "127.0.0.1/none")
    with mount_smb(first) as mount:
        assert (mount.path / "abroad" / "f").read_bytes() == b"second"
        assert (mount.path / "abroad" / "back" / "f").read_bytes() == b"first"
        (mount.path / "further" / "new").write_bytes(b"x")
        (second.root / "sub" / "deep" / "new").unlink()
        for name, code in (("circle", errno.ELOOP), ("nowhere", errno.EHOSTUNREACH)):
            with pytest.raises(OSError) as caught:
                os.listdir(mount.path / name)
            assert caught.value.errno == code


@pytest.fixture(scope="module")
def open_to_guests():
    shares = {"msdfs root": "yes", "guest ok": "yes"}
    with Samba({"map to guest": "bad user"}, shares) as samba:
        (samba.root / "real").mkdir()
        (samba.root / "real").chmod(0o777)
        (samba.root / "real" / "f").write_bytes(b"behind")
        link(samba.root / "Büro", "127.0.0.1/share/real")
        yield samba


def test_a_link_whose_name_windows_calls_invalid(open_to_guests):
    def as_windows(status, body):
        is_link = status == Status.PATH_NOT_COVERED
        return Status.OBJECT_NAME_INVALID if is_link else status, body

    with Meddler(open_to_guests) as meddler:
        meddler.on_reply = lambda frame: rewrite(frame, Command.CREATE, as_windows)
        with Mount("smbfuse", meddler.source, "guest") as mount:
            assert (mount.path / "Büro" / "f").read_bytes() == b"behind"
            (mount.path / "Büro" / "new").write_bytes(b"x")
            Refuser(meddler, lambda _, body: to_wire("ÿ") in body and Status.OBJECT_NAME_INVALID)
            assert not (mount.path / "nÿ").exists()
    assert (open_to_guests.root / "real" / "new").read_bytes() == b"x"


def test_a_namespace_that_is_still_loading(open_to_guests):
    def judge(command, _):
        return command == Command.CREATE and len(refuser.refused) < 3 and 0xC000026D

    with Meddler(open_to_guests) as meddler:
        refuser = Refuser(meddler, judge)
        with Mount("smbfuse", meddler.source, "guest") as mount:
            assert (mount.path / "real" / "f").read_bytes() == b"behind"


def referring(consumed, *targets):
    """Makes each reply to an IOCTL a referral of version 1."""
    names = [to_wire(f"{target}\0") for target in targets]
    data = struct.pack("<HH4x", len(to_wire(consumed)), len(names))
    data += b"".join(struct.pack("<HH4x", 1, 8 + len(name)) + name for name in names)
    body = struct.pack("<H30xII8x", 49, 112, len(data)) + data
    return lambda frame: rewrite(frame, Command.IOCTL, lambda *_: (0, body))


async def test_a_link_that_has_become_a_folder(open_to_guests):
    """Asked about it, Windows refers to the namespace's root."""
    link(path := open_to_guests.root / "brief", "127.0.0.1/share/real")
    with Meddler(open_to_guests) as meddler:
        async with connected(meddler, login=Login(guest=True)) as backend:
            assert await get(backend, (b"brief", b"f")) == b"behind"
            path.unlink()
            (path / "own").mkdir(parents=True)
            meddler.on_reply = referring("\\127.0.0.1\\share", "\\127.0.0.1\\share")
            (place,) = backend._namespace.root.opened.values()
            place.links[(b"brief",)].expires = float("-inf")
            assert await names(backend, (b"brief",)) == [b"own"]


async def test_a_link_with_no_target_for_this_site(open_to_guests):
    with Meddler(open_to_guests) as meddler:
        async with connected(meddler, login=Login(guest=True)) as backend:
            meddler.on_reply = referring("\\127.0.0.1\\share\\Büro")
            with fails_with(errno.EHOSTUNREACH):
                await backend.list(("Büro".encode(),))


async def test_nodfs(servers):
    async with connected(servers[0], dfs=False) as backend:
        assert await get(backend, (b"local", b"f")) == b"first"
    with pytest.raises(MountError):
        async with connected(servers[0], dfs=False, prefix=("Link", "deep")):
            pass


async def test_failover_and_a_target_that_cannot_encrypt(servers):
    first = servers[0]
    with server("127.0.0.3", first.port, {"server max protocol": "SMB2_10"}) as third:
        (third.root / "f").write_bytes(b"third")
        link(first.root / "old", "127.0.0.3/share")
        link(first.root / "both", "127.0.0.3/share", "127.0.0.2/share/sub")
        async with connected(first, seal=True) as backend:
            with fails_with(errno.EHOSTUNREACH):
                await backend.list((b"old",))
        async with connected(first) as backend:
            assert await get(backend, (b"both", b"f")) == b"third"
            third.kill()
            assert await get(backend, (b"both", b"f")) == b"second"
