"""Base classes for a back end, or an open file, that wraps others.

A wrapper passes on whatever it does not change. So the interface is forwarded once, here, and a
wrapper supplies only a `forward` method that decides where a call goes. It overrides another
method only where it has something of its own to do.

A new method of `Backend` or `File` needs one line below, and then reaches every wrapper.
tests/backends/test_forwarding.py fails until it has that line.
"""

import enum
import inspect
import operator
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar, cast

from smbfuse.vfs.backend import Access, Attr, Backend, Expected, File, Owner, Path, Replaced

Method = TypeVar("Method", bound=Callable[..., Any])


class Effect(enum.Enum):
    """What a call does to its path, which is most of what a wrapper needs to know of it."""

    READ = enum.auto()
    # It changes a file or a folder, but no name.
    CHANGE = enum.auto()
    MAKE = enum.auto()
    REMOVE = enum.auto()
    # It has two paths, which must lead to the same back end.
    MOVE = enum.auto()


class Call(NamedTuple):
    """One call of a method, with its paths, if it has any, set apart from its other arguments."""

    name: str
    effect: Effect
    paths: tuple[Path, ...]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def send(self, backend: Backend | File, *paths: Path) -> Awaitable[Any]:
        """Make the call on `backend`, to which the files are known by `paths`."""
        method: Callable[..., Awaitable[Any]] = getattr(backend, self.name)
        return method(*paths, *self.arguments, **self.keywords)

    def with_arguments(self, change: Callable[[Any], Any]) -> "Call":
        """Apply `change` to each argument other than the paths."""
        keywords = {name: change(value) for name, value in self.keywords.items()}
        return self._replace(arguments=tuple(map(change, self.arguments)), keywords=keywords)

    def with_attrs(self, change: Callable[[Attr], Attr]) -> "Call":
        """Apply `change` to each `Attr` by which the arguments identify a file or its folder."""

        def in_field(field: Any) -> Any:
            return change(field) if isinstance(field, Attr) else field

        def in_argument(value: Any) -> Any:
            if not isinstance(value, Access | Expected | Owner | Replaced):
                return value
            return type(value)(*map(in_field, value))

        return self.with_arguments(in_argument)


def _forwarded(method: Method, effect: Effect) -> Method:
    """Return a method with the signature of `method`, which hands its call to `forward`."""
    name = method.__name__
    count = sum(each.annotation == Path for each in inspect.signature(method).parameters.values())

    def forwarder(self: "ForwardingBackend", *arguments: Any, **keywords: Any) -> Awaitable[Any]:
        return self.forward(Call(name, effect, arguments[:count], arguments[count:], keywords))

    return cast(Method, forwarder)


class ForwardingBackend(Backend):
    @abstractmethod
    async def forward(self, call: Call) -> Any:
        """Choose a back end for `call`, send it there, and return the result."""

    # These two have no path, since they are about the whole tree.
    watch_changes = _forwarded(Backend.watch_changes, Effect.READ)
    server_id = _forwarded(Backend.server_id, Effect.READ)

    await_connection = _forwarded(Backend.await_connection, Effect.READ)
    cache_terms = _forwarded(Backend.cache_terms, Effect.READ)
    cached_folders = _forwarded(Backend.cached_folders, Effect.READ)
    stat = _forwarded(Backend.stat, Effect.READ)
    lookup = _forwarded(Backend.lookup, Effect.READ)
    search = _forwarded(Backend.search, Effect.READ)
    list = _forwarded(Backend.list, Effect.READ)
    open = _forwarded(Backend.open, Effect.READ)
    space = _forwarded(Backend.space, Effect.READ)
    has_cached = _forwarded(Backend.has_cached, Effect.READ)
    details = _forwarded(Backend.details, Effect.READ)
    snapshots = _forwarded(Backend.snapshots, Effect.READ)
    may_read = _forwarded(Backend.may_read, Effect.READ)
    may_write = _forwarded(Backend.may_write, Effect.READ)
    may_remove = _forwarded(Backend.may_remove, Effect.READ)
    # A claim marks a folder's silly-renamed files as in use, and changes no file.
    claim = _forwarded(Backend.claim, Effect.READ)
    is_claimed = _forwarded(Backend.is_claimed, Effect.READ)
    readlink = _forwarded(Backend.readlink, Effect.READ)
    readlink_cached = _forwarded(Backend.readlink_cached, Effect.READ)
    get_xattr = _forwarded(Backend.get_xattr, Effect.READ)
    list_xattrs = _forwarded(Backend.list_xattrs, Effect.READ)

    change = _forwarded(Backend.change, Effect.CHANGE)
    sync_folder = _forwarded(Backend.sync_folder, Effect.CHANGE)
    set_xattr = _forwarded(Backend.set_xattr, Effect.CHANGE)
    remove_xattr = _forwarded(Backend.remove_xattr, Effect.CHANGE)

    create = _forwarded(Backend.create, Effect.MAKE)
    put = _forwarded(Backend.put, Effect.MAKE)
    mkdir = _forwarded(Backend.mkdir, Effect.MAKE)
    symlink = _forwarded(Backend.symlink, Effect.MAKE)
    mknod = _forwarded(Backend.mknod, Effect.MAKE)

    unlink = _forwarded(Backend.unlink, Effect.REMOVE)
    rmdir = _forwarded(Backend.rmdir, Effect.REMOVE)

    rename = _forwarded(Backend.rename, Effect.MOVE)
    link = _forwarded(Backend.link, Effect.MOVE)
    # This gives a file its last name, and then deletes it.
    discard = _forwarded(Backend.discard, Effect.MOVE)


def _passed_on(method: Method, effect: Effect) -> Method:
    """Return a method with the signature of `method`, which hands its call to `forward`."""
    name = method.__name__

    def forwarder(self: "ForwardingFile", *arguments: Any, **keywords: Any) -> Any:
        return self.forward(Call(name, effect, (), arguments, keywords))

    return cast(Method, forwarder)


def _inner_attribute(name: str) -> Any:
    return property(operator.attrgetter(f"inner.{name}"))


class ForwardingFile(File):
    def __init__(self, inner: File) -> None:
        self.inner = inner

    def forward(self, call: Call) -> Any:
        """Pass `call` on. The result is awaitable unless the method is an ordinary function."""
        return call.send(self.inner)

    io_size = _inner_attribute("io_size")
    leased = _inner_attribute("leased")
    blocks_folder_renames = _inner_attribute("blocks_folder_renames")
    stream = _inner_attribute("stream")
    is_near = _inner_attribute("is_near")
    is_shared = _inner_attribute("is_shared")
    is_from_cache = _inner_attribute("is_from_cache")

    await_connection = _passed_on(File.await_connection, Effect.READ)
    read = _passed_on(File.read, Effect.READ)
    read_cached = _passed_on(File.read_cached, Effect.READ)
    stat = _passed_on(File.stat, Effect.READ)
    attr_at_lock = _passed_on(File.attr_at_lock, Effect.READ)
    find_conflict = _passed_on(File.find_conflict, Effect.READ)
    await_lock = _passed_on(File.await_lock, Effect.READ)
    map_data = _passed_on(File.map_data, Effect.READ)

    write = _passed_on(File.write, Effect.CHANGE)
    write_last = _passed_on(File.write_last, Effect.CHANGE)
    append = _passed_on(File.append, Effect.CHANGE)
    change = _passed_on(File.change, Effect.CHANGE)
    sync = _passed_on(File.sync, Effect.CHANGE)
    close = _passed_on(File.close, Effect.CHANGE)
    close_now = _passed_on(File.close_now, Effect.CHANGE)
    close_soon = _passed_on(File.close_soon, Effect.CHANGE)
    set_locks = _passed_on(File.set_locks, Effect.CHANGE)
    punch = _passed_on(File.punch, Effect.CHANGE)
    reserve = _passed_on(File.reserve, Effect.CHANGE)

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        # The back end beneath knows only its own files, and refuses another share's with EXDEV.
        source = source.inner if isinstance(source, ForwardingFile) else source
        return await self.inner.copy_from(source, source_offset, offset, size)
