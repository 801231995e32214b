import errno
import stat

import pytest

from smbfuse.backends.browse.neighborhood import settings_for
from smbfuse.backends.browse.shares import list_shares
from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.discovery.server_table import Server
from smbfuse.vfs.backend import Access, FsError, MountError, Owner
from tests.backends.smb.meddler import Meddler
from tests.backends.smb1.support import connected, settings_of


@pytest.mark.parametrize("smb1", [False, True])
async def test_300_shares_are_listed_with_type_and_comment(crowded, smb1):
    shares = {share.name: share for share in await list_shares(settings_of(crowded, smb1=smb1))}
    assert len(shares) == 303
    assert shares["a-long-name-299"][::2] == ("a-long-name-299", "Étage 299")
    assert [shares[name].kind for name in ("share", "secret$", "IPC$")] == ["disk", "disk", "ipc"]


async def test_an_unknown_share_names_the_nearest(crowded):
    with pytest.raises(MountError, match=r"301 shares, the nearest are 'share'"):
        async with connected(crowded, smb1=False, share="shar"):
            pass


async def test_looking_at_the_top_connects_no_share(crowded):
    with Meddler(crowded) as meddler:
        async with connected(meddler, smb1=False, share="") as backend:
            sent = []
            meddler.on_request = lambda frame: sent.append(frame) or frame
            entries = await backend.list(())
            assert len({attr.file_id for _, attr in entries}) == 301
            assert all(attr.remote for _, attr in entries)
            assert stat.S_ISDIR((await backend.stat((b"secret$",))).mode)
            assert await backend.list_xattrs((b"share",)) == ()
            for probe in (b".git", b".Trash-1000", b"HEAD", b"autorun.inf", b"IPC$", b"a\\b"):
                with pytest.raises(FsError) as caught:
                    await backend.lookup((probe,))
                assert caught.value.code == errno.ENOENT
            assert not sent


async def test_shares_keep_their_ids_and_files_apart(crowded):
    """All of them are one folder on the server."""
    async with connected(crowded, smb1=False, share="") as backend:
        one = await backend.create((b"share", b"id"), Access(write=True), 0o644, Owner(0, 0))
        two = await backend.open((b"secret$", b"id"), Access(write=True))
        assert one.attr.file_id != two.attr.file_id
        assert (await one.file.stat()).file_id == dict(await backend.list((b"share",)))[
            b"id"
        ].file_id
        for crossing in (
            lambda: two.file.copy_from(one.file, 0, 0, 1),
            lambda: backend.link((b"share", b"id"), (b"secret$", b"other")),
            lambda: backend.rename((b"share", b"id"), (b"secret$", b"other"), replace=True),
        ):
            with pytest.raises(FsError) as caught:
                await crossing()
            assert caught.value.code == errno.EXDEV


async def test_a_rejected_password_is_not_tried_on_every_share(crowded):
    with Meddler(crowded) as meddler:
        async with connected(meddler, smb1=False, share="") as backend:
            crowded.set_password("changed")
            try:
                for number in range(3):
                    sent = []
                    meddler.on_request = lambda frame, sent=sent: sent.append(frame) or frame
                    with pytest.raises(FsError) as caught:
                        await backend.list((b"a-long-name-%d" % number,))
                    assert (caught.value.code, bool(sent)) == (errno.EACCES, number == 0)
            finally:
                crowded.set_password(crowded.password)


async def test_an_announcement_cannot_draw_a_password_away():
    mine = Login("me", "secret")
    settings = SmbSettings("", login=mine, host_logins={"localhost": mine}, kerberos=True)
    forged = Server("LOCALHOST", addresses=("127.0.0.66",), port=666)
    named = await settings_for(forged, settings)
    assert (named.login, named.address, named.port, named.dfs) == (mine, None, None, False)
    other = await settings_for(forged._replace(name="stranger"), settings)
    assert (other.login, other.kerberos, other.host_logins) == (Login(guest=True), False, {})
    assert (other.address, other.port) == ("127.0.0.66", 666)
