"""Fetching a long list of servers from a real Samba, through RAP over SMB1."""

import functools

from smbfuse.backends.settings import Login
from smbfuse.backends.smb1.connect import connect
from smbfuse.smb.rpc import rap
from smbfuse.smb.smb1.pipes import call_rap
from tests.backends.smb1.support import SMB1_ONLY, settings_of
from tests.support.samba import Samba


async def test_a_list_that_takes_several_calls_of_several_parts():
    """smbd serves whatever nmbd has left in browse.dat."""
    names = [f"HOST{number:04}" for number in range(3000)]
    with Samba(SMB1_ONLY | {"workgroup": "BIG"}) as samba:
        lines = (f'"{name}" 40001003 "the box called {name}" "BIG"\n' for name in names)
        (samba.home / "cache" / "browse.dat").write_text("".join(lines))
        async with connect(settings_of(samba, share="IPC$", login=Login(guest=True))) as ipc:
            servers = await rap.list_servers(
                functools.partial(call_rap, ipc), rap.ALL_SERVERS, "BIG"
            )
    assert [server[::2] for server in servers] == [(n, f"the box called {n}") for n in names]
