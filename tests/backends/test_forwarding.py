"""A wrapper passes on every method, every attribute of a file, and every capability."""

import dataclasses
import inspect

import pytest

from smbfuse.backends.browse.host import HostBackend
from smbfuse.backends.browse.neighborhood import NeighborhoodBackend
from smbfuse.backends.forwarding import ForwardingBackend, ForwardingFile
from smbfuse.backends.routing import Level, UniqueIds
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.backend import capabilities_for
from smbfuse.backends.smb.dfs.backend import DfsBackend
from smbfuse.backends.smb1.backend import Smb1Backend
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Capabilities,
    Entry,
    Expected,
    File,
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
    return tuple((p.name.encode(),) for p in parameters if p.name not in keywords), keywords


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


@pytest.mark.parametrize("wrapper", [DfsBackend, HostBackend, NeighborhoodBackend, UniqueIds])
def test_every_wrapper_forwards_by_the_one_mechanism(wrapper):
    assert issubclass(wrapper, ForwardingBackend)
    lost = [name for name in public(Backend) if getattr(wrapper, name) is getattr(Backend, name)]
    assert lost == []


@pytest.mark.parametrize("changes", [{}, {"mfsymlinks": False}, {"smb1": True}])
async def test_a_wrapper_keeps_the_capabilities(changes):
    settings = dataclasses.replace(SmbSettings("nas"), **changes)
    wanted = Smb1Backend.capabilities if settings.smb1 else capabilities_for(settings)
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
