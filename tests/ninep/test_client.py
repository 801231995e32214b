"""The public interface of the 9P library, against real servers of all three versions."""

import errno
import os

import pytest
import trio

import ninep
from tests.support.ninep_servers import Diod, P9fs

SERVERS = {"9P2000.L": Diod, "9P2000.u": lambda: P9fs(dotu=True), "9P2000": P9fs}


@pytest.fixture(scope="module", params=SERVERS)
def server(request):
    with SERVERS[request.param]() as server:
        server.version = request.param
        server.aname = str(server.root) if server.options else ""
        yield server


async def only_the_root_is_left(client):
    with trio.fail_after(20):
        while client._session.mux.is_busy:
            await trio.sleep(0.01)
    assert client._session.fids.numbers.taken == {client._session.root.number}


async def test_the_best_version_is_agreed_and_works_and_no_fid_is_left(server):
    data = os.urandom(300_000)
    async with ninep.connect(server.address, aname=server.aname, msize=65536) as client:
        assert client.version == server.version
        await client.mkdir("d")
        async with client.open("d/f", os.O_WRONLY | os.O_CREAT) as file:
            await file.write(0, data)
        assert [(each.name, each.size) for each in await client.list("d")] == [(b"f", len(data))]
        async with client.open("d/f") as file:
            assert await file.read(299_990, 100) == data[-10:]
        for path, flags, code in [
            ("d/no/f", 0, errno.ENOENT),
            ("d/f", os.O_CREAT | os.O_EXCL, errno.EEXIST),
        ]:
            with pytest.raises(ninep.ServerError) as caught:
                async with client.open(path, flags):
                    pass
            assert caught.value.errno == code
        assert (server.root / "d/f").read_bytes() == data
        await client.remove("d/f")
        await client.remove("d")
        await only_the_root_is_left(client)


async def test_a_path_of_more_than_16_names(server):
    path = "/".join("abcdefghijklmnopqrstuvwxyz0123456789")
    (server.root / path).mkdir(parents=True)
    (server.root / path / "f").write_text("deep")
    async with ninep.connect(server.address, aname=server.aname) as client:
        assert (await client.stat(f"{path}/f")).size == 4


async def test_a_unix_socket_and_cancelled_listings():
    with Diod() as diod:
        for number in range(300):
            (diod.root / str(number)).touch()
        async with ninep.connect(str(diod.socket), aname=str(diod.root)) as client:
            for step in range(30):
                with trio.move_on_after(step / 1000):
                    await client.list()
            assert len(await client.list()) == 300
            await only_the_root_is_left(client)
