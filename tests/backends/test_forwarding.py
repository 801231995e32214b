"""A wrapper passes on every method, every attribute of a file, and every capability."""

import contextlib
import dataclasses
import errno
import inspect
import stat

import pytest
import trio

from smbfuse.backends.browse.host import HostBackend
from smbfuse.backends.browse.neighborhood import NeighborhoodBackend
from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend, ForwardingFile
from smbfuse.backends.routing import Level, UniqueIds
from smbfuse.backends.settings import SmbSettings, WritebackSettings
from smbfuse.backends.smb.backend import capabilities_for
from smbfuse.backends.smb.dfs.backend import DfsBackend
from smbfuse.backends.smb1.backend import capabilities_for as smb1_capabilities
from smbfuse.backends.writeback.front.backend import WritebackBackend
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.front.file import JournaledFile
from smbfuse.backends.writeback.front.view import View
from smbfuse.backends.writeback.model.node import Place
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Capabilities,
    Changes,
    Entry,
    Expected,
    File,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Replaced,
)

ATTR = Attr(0o100644, 0, 0, 0, 0, file_id=7)
TAGGED = ATTR._replace(file_id=5 << 128 | 7, id_in_share=7)


def public(interface):
    return sorted(name for name in vars(interface) if not name.startswith("_"))


class Recorder:
    """Stands for a back end or a file, and gives `result` to every call."""

    capabilities = Capabilities(holes=True, trips_to_open=9)

    def __init__(self, result=None):
        self.result, self.calls = result, []

    def __getattr__(self, name):
        async def answer():
            return self.result

        def method(*arguments, **keywords):
            self.calls.append((name, arguments, keywords))
            usual = getattr(File, name, None) or getattr(Backend, name)
            return answer() if inspect.iscoroutinefunction(usual) else self.result

        return method


def arguments_for(method):
    """Values that are all different, so that a swap shows."""
    _, *parameters = inspect.signature(method).parameters.values()
    keywords = {p.name: p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    given = [p for p in parameters if p.name not in keywords]
    return tuple(
        p.name.encode() if p.annotation is bytes else (p.name.encode(),) for p in given
    ), keywords


async def passes_on(wrapper, inner, interface, name):
    arguments, keywords = arguments_for(getattr(interface, name))
    result = getattr(wrapper, name)(*arguments, **keywords)
    result = await result if inspect.isawaitable(result) else result
    return result is inner.result and inner.calls == [(name, arguments, keywords)]


@pytest.mark.parametrize("name", public(Backend))
async def test_a_wrapper_passes_on_each_method_of_a_back_end(name):
    inner = Recorder(object())
    assert await passes_on(UniqueIds(inner, Level.SHARE, 5), inner, Backend, name)


@pytest.mark.parametrize("name", public(File))
async def test_a_wrapper_passes_on_each_method_and_attribute_of_a_file(name):
    inner = Recorder(object())
    if callable(getattr(File, name)):
        assert await passes_on(ForwardingFile(inner), inner, File, name)
    else:
        setattr(inner, name, inner.result)
        assert getattr(ForwardingFile(inner), name) is inner.result


@pytest.mark.parametrize("wrapper", [DfsBackend, HostBackend, NeighborhoodBackend, UniqueIds, View])
def test_every_wrapper_forwards_by_the_one_mechanism(wrapper):
    assert issubclass(wrapper, ForwardingBackend)
    lost = [name for name in public(Backend) if getattr(wrapper, name) is getattr(Backend, name)]
    assert lost == []


@pytest.mark.parametrize("changes", [{}, {"mfsymlinks": False}, {"smb1": True}])
async def test_a_wrapper_keeps_the_capabilities(changes):
    settings = dataclasses.replace(SmbSettings("nas"), **changes)
    wanted = (smb1_capabilities if settings.smb1 else capabilities_for)(settings)
    assert HostBackend(settings, None, None, False).capabilities == wanted
    assert NeighborhoodBackend(settings, None, None, None).capabilities == wanted
    assert settings.smb1 or DfsBackend(None, (), settings).capabilities == wanted
    assert UniqueIds(Recorder(), Level.SHARE, 5).capabilities == Recorder.capabilities


async def test_ids_are_tagged_in_every_result():
    for result, wanted in (
        (ATTR, TAGGED),
        (Entry(b"f", ATTR), Entry(b"f", TAGGED)),
        ([Entry(b"f", ATTR)], [Entry(b"f", TAGGED)]),
    ):
        assert await UniqueIds(Recorder(result), Level.SHARE, 5).stat(()) == wanted
    inner = Recorder(Opened(Recorder(ATTR), ATTR))
    file, attr, _ = await UniqueIds(inner, Level.SHARE, 5).open((b"f",), Access())
    told = [await file.stat(), await file.change(None), await file.close(), file.attr_at_lock()]
    assert {attr, *told} == {TAGGED}


@pytest.mark.parametrize(
    "argument",
    [
        lambda attr: Expected(attr, folder=attr),
        lambda attr: Access(expected=attr, folder=attr),
        lambda attr: Owner(0, 0, attr),
        Replaced,
    ],
)
async def test_ids_lose_their_tags_in_every_argument(argument):
    inner, plain = Recorder(), TAGGED._replace(file_id=7)
    await UniqueIds(inner, Level.SHARE, 5).rename((), (), argument(TAGGED), key=argument(TAGGED))
    assert inner.calls == [("rename", ((), (), argument(plain)), {"key": argument(plain)})]


class Server(Recorder):
    capabilities = Capabilities(holes=True, trips_to_open=9, unlinks_open_files=True)

    def status(self):
        return LinkStatus("nas", connected=True)


@pytest.fixture
async def journaled(tmp_path):
    """A writeback back end whose flusher does not run, with a pending rename of `old` to `new`."""
    with contextlib.closing(Store(str(tmp_path), "//nas/share")) as store:
        journal = Journal(store)
        settings = WritebackSettings("//nas/share", "nas", "/mnt")
        backend = WritebackBackend(Components.around(Server(object()), journal, settings))
        root, folder = journal.overlay.root, ATTR._replace(mode=stat.S_IFDIR | 0o755, file_id=8)
        node = journal.overlay.adopt(Place(root, b"old"), folder, folder)
        journal.rename(node, Place(root, b"new"), None)
        yield backend


def effect_of(wrapper, name):
    class Spy:
        def forward(self, call):
            return call.effect

    return getattr(wrapper, name)(Spy())


async def test_the_journal_changes_only_the_capabilities_that_it_must(journaled):
    wanted = dataclasses.replace(Server.capabilities, defers_changes=True, unlinks_open_files=False)
    assert journaled.capabilities == wanted


@pytest.mark.parametrize(
    "name",
    [
        "watch_changes", "server_id", "may_write", "may_remove", "claim", "is_claimed", "readlink",
        "get_xattr", "list_xattrs",
    ],
)  # fmt: skip
async def test_the_journal_passes_on_what_it_cannot_answer(journaled, name):
    assert await passes_on(journaled, journaled.parts.inner, Backend, name)


async def test_a_new_read_only_method_reaches_the_server_by_its_own_path(journaled):
    server, call = journaled.parts.inner, Call("stat", Effect.READ, ((b"new", b"f"),), (), {})
    assert await journaled.forward(call) is server.result
    assert server.calls == [("stat", ((b"old", b"f"),), {})]


@pytest.mark.parametrize("effect", [each for each in Effect if each is not Effect.READ])
async def test_a_new_changing_method_cannot_bypass_the_journal(journaled, effect):
    with pytest.raises(FsError) as failure:
        await journaled.forward(Call("put", effect, ((b"f",),), (), {}))
    assert (failure.value.code, journaled.parts.inner.calls) == (errno.EOPNOTSUPP, [])


@pytest.mark.parametrize("name", sorted(set(public(Backend)) - {"status"}))
def test_the_journal_loses_no_change(name):
    is_inherited = getattr(WritebackBackend, name) is getattr(ForwardingBackend, name)
    assert not is_inherited or effect_of(ForwardingBackend, name) is Effect.READ


async def test_a_put_goes_into_the_journal(journaled):
    journaled.parts.policy.note_writable(())
    with trio.move_on_after(0.1):
        # It ends with a sync, which waits for the flusher.
        await journaled.put((b"f",), b"data", 0o644, Owner(0, 0), Changes(), b"")
    assert (await journaled.stat((b"f",))).size == 4
    assert journaled.parts.inner.calls == []


def open_through(backend, inner):
    parts = backend.parts
    node = parts.overlay.adopt(Place(parts.overlay.root, b"f"), ATTR, ATTR)
    file = JournaledFile(parts, node, access := Access(write=True))
    parts.handles.add(node, inner, access)
    return file


@pytest.mark.parametrize("name", sorted(set(public(File)) - set(vars(JournaledFile))))
async def test_a_journaled_file_passes_on_whatever_it_does_not_override(journaled, name):
    inner = Recorder(object())
    inner.stream = False
    file = open_through(journaled, inner)
    if callable(getattr(File, name)):
        # A call may have to wait for a flush, which an ordinary function cannot.
        assert inspect.iscoroutinefunction(getattr(File, name))
        assert await passes_on(file, inner, File, name)
    else:
        setattr(inner, name, inner.result)
        assert getattr(file, name) is inner.result


@pytest.mark.parametrize("effect", [Effect.READ, Effect.CHANGE])
async def test_a_new_method_of_a_file_cannot_overtake_its_pending_writes(journaled, effect):
    inner = Recorder()
    inner.stream = False
    file = open_through(journaled, inner)
    await file.write(0, b"data")
    with trio.move_on_after(0.1) as wait:
        await file.forward(Call("punch", effect, (), (0, 4), {}))
    assert wait.cancelled_caught and inner.calls == []
