"""Reads and stores SMB passwords in the desktop's keyring, through the Secret Service on D-Bus.

The entries are those of GNOME Files and other gvfs clients, so each finds the other's. Nothing here
unlocks a keyring, since that raises a dialog which may have nobody to answer it.
"""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

import trio

from smbfuse.desktop.bus import Bus, BusError, connected, session_address

_SERVICE, _TOP, _API = (
    "org.freedesktop.secrets",
    "/org/freedesktop/secrets",
    "org.freedesktop.Secret",
)
_SCHEMA = "org.gnome.keyring.NetworkPassword"
# gvfs stores this where the user has named no domain.
_NO_DOMAIN = "WORKGROUP"
_NO_OBJECT = "/"
_SECONDS = 3.0
_LOCKED = "it is locked"


class KeyringError(Exception):
    """The text says why the keyring cannot be used."""

    def __init__(self, text: str, is_absent: bool = False) -> None:
        super().__init__(text)
        self.is_absent = is_absent


@dataclass(frozen=True)
class Account:
    """An empty `user` or `domain` stands for any."""

    host: str
    user: str = ""
    domain: str = ""
    port: int | None = None


@dataclass(frozen=True)
class Saved:
    user: str
    domain: str
    password: str = field(repr=False)


class _Keyring:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    async def call(self, path: str, method: str, *arguments: Any) -> tuple[Any, ...]:
        return await self._bus.call(_SERVICE, path, f"{_API}.{method}", *arguments)

    async def session(self) -> str:
        """Secrets travel in the clear, on a bus that admits only this user."""
        return str((await self.call(_TOP, "Service.OpenSession", "sv", "plain", ("s", "")))[1])

    async def _property(self, path: str, name: str) -> Any:
        method = "org.freedesktop.DBus.Properties.Get"
        return (await self._bus.call(_SERVICE, path, method, "ss", f"{_API}.Item", name))[0][1]

    async def items(self, account: Account) -> list[tuple[str, dict[str, str]]]:
        """Return the path and the attributes of each entry for the account, the best first.

        The service would compare names exactly, so they are compared here, without case.
        """
        unlocked, locked = await self.call(
            _TOP, "Service.SearchItems", "a{ss}", {"protocol": "smb"}
        )
        if locked and not unlocked:
            raise KeyringError(_LOCKED)
        ranked = []
        for path in unlocked:
            attributes = await self._property(path, "Attributes")
            server, user, domain = (attributes.get(key, "") for key in ("server", "user", "domain"))
            is_same_domain = domain.lower() == account.domain.lower()
            is_same_port = (attributes.get("port") or "445") == str(account.port or 445)
            if (
                server.lower() == account.host.lower()
                and user
                and account.user.lower() in ("", user.lower())
                and (is_same_domain or not account.domain or domain in ("", _NO_DOMAIN))
                and (is_same_port or "port" not in attributes)
            ):
                rank = is_same_domain, await self._property(path, "Modified")
                ranked.append((rank, path, attributes))
        return [(path, attributes) for _, path, attributes in sorted(ranked, reverse=True)]


@contextlib.asynccontextmanager
async def _opened() -> AsyncIterator[_Keyring]:
    try:
        with trio.fail_after(_SECONDS):
            async with connected(session_address()) as bus:
                yield _Keyring(bus)
    except trio.TooSlowError:
        raise KeyringError("it does not answer") from None
    except (BusError, ValueError, TypeError, IndexError) as error:
        if str(error).endswith("IsLocked"):
            raise KeyringError(_LOCKED) from None
        raise KeyringError(f"none is running ({error})", is_absent=True) from None


async def find(account: Account) -> Saved | None:
    async with _opened() as keyring:
        for path, attributes in await keyring.items(account):
            ((_, _, secret, _),) = await keyring.call(
                path, "Item.GetSecret", "o", await keyring.session()
            )
            with contextlib.suppress(UnicodeDecodeError):
                return Saved(attributes["user"], attributes.get("domain", ""), secret.decode())
    return None


async def store(account: Account, password: str) -> None:
    """Update the account's entries, or make one if it has none."""
    async with _opened() as keyring:
        secret = await keyring.session(), b"", password.encode(), "text/plain"
        for path, _ in (items := await keyring.items(account)):
            await keyring.call(path, "Item.SetSecret", "(oayays)", secret)
        if items:
            return
        attributes = {
            "xdg:schema": _SCHEMA, "protocol": "smb", "server": account.host.lower(),
            "user": account.user, "domain": account.domain or _NO_DOMAIN,
        } | ({"port": str(account.port)} if account.port not in (None, 445) else {})  # fmt: skip
        properties = {
            f"{_API}.Item.Label": ("s", f"{account.user}@{account.host}"),
            f"{_API}.Item.Attributes": ("a{ss}", attributes),
        }
        (default,) = await keyring.call(_TOP, "Service.ReadAlias", "s", "default")
        if default == _NO_OBJECT:
            raise KeyringError("there is no default keyring")
        made, _ = await keyring.call(
            default, "Collection.CreateItem", "a{sv}(oayays)b", properties, secret, True
        )
        if made == _NO_OBJECT:
            raise KeyringError(_LOCKED)


async def forget(account: Account) -> int:
    """Remove the account's entries, and return how many there were."""
    async with _opened() as keyring:
        for path, _ in (items := await keyring.items(account)):
            if await keyring.call(path, "Item.Delete") != (_NO_OBJECT,):
                raise KeyringError(_LOCKED)
    return len(items)
