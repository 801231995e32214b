"""`smbfuse login`: checks a password, stores it in the keyring, and hands it to running mounts."""

import contextlib
import dataclasses
import functools
import os
import sys
from argparse import Namespace

import trio

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.cli import control, options, passwords, sources
from smbfuse.cli.errors import OK, CommandError, UsageError, complain, printable
from smbfuse.cli.smb_settings import given_login, own_name, smb_settings
from smbfuse.desktop import keyring
from smbfuse.mountinfo import Mounted, our_mounts

_PROGRAM = "smbfuse login"


def run(given: Namespace) -> int:
    warn = functools.partial(complain, _PROGRAM)
    is_source = given.host.lower().startswith(("//", "\\\\", "smb://"))
    source = sources.parse(given.host if is_source else f"smb://{given.host}")
    if not source.host:
        raise UsageError("name a host, as in: smbfuse login nas")
    chosen = options.parse("smbfuse", given.options, warn=warn)
    fields = given_login(source, chosen, warn)
    port = source.port or chosen.get("port")
    account = keyring.Account(
        source.host, fields.get("username", ""), fields.get("domain", ""), port
    )
    mounts = _mounts_of(account)
    # What the command line leaves open is taken from a running mount.
    known = next(iter(mounts.values()), {})
    account = dataclasses.replace(account, port=port or known.get("port"))
    if given.forget:
        return _forget(account)
    account = _completed(account, list(mounts.values()))
    password = fields.get("password") or passwords.from_environment(warn) or _ask(account)
    login = {"username": account.user, "domain": account.domain, "password": password}
    how = {key: known[key] for key in ("port", "ip", "vers") if known.get(key)}
    source = dataclasses.replace(source, share="IPC$", prefix=())
    trio.run(_check, smb_settings(source, how | chosen | login, warn))
    return _pass_on(account, password, mounts)


def _mounts_of(account: keyring.Account) -> dict[Mounted, control.Message]:
    """Return this user's own mounts that log in to the account, each with how it does that."""
    found = {}
    for mounted in our_mounts():
        if mounted.owner == os.geteuid() and mounted.program != "9pmount":
            with contextlib.suppress(CommandError, UsageError):
                its = control.request(mounted, "account", host=account.host)
                if its and _is_same(account, its):
                    found[mounted] = its
    return found


def _is_same(account: keyring.Account, its: control.Message) -> bool:
    domains = {account.domain.lower(), its["domain"].lower()} - {"", "workgroup"}
    is_same_port = account.port in (None, its["port"] or 445)
    return account.user.lower() in ("", its["user"].lower()) and len(domains) < 2 and is_same_port


def _completed(account: keyring.Account, mounts: list[control.Message]) -> keyring.Account:
    if len({each["user"].lower() for each in mounts}) > 1:
        raise UsageError(f"your mounts of {account.host} have several users; give USER@HOST")
    user, domain = (mounts[0]["user"], mounts[0]["domain"]) if mounts else (own_name(), "")
    with contextlib.suppress(keyring.KeyringError):
        if not mounts and (saved := trio.run(keyring.find, account)):
            user, domain = saved.user, saved.domain
    return dataclasses.replace(account, user=account.user or user, domain=account.domain or domain)


def _ask(account: keyring.Account) -> str:
    if sys.stdin is None or sys.stdin.isatty():
        password = passwords.ask(_name(account))
    else:
        line = os.fsdecode(sys.stdin.buffer.readline(4096)).rstrip("\r\n")
        password = line or passwords.ask(_name(account))
    if not password:
        raise UsageError("no password was given")
    return password


def _name(account: keyring.Account) -> str:
    return printable(f"{account.user}@{account.host}" if account.user else account.host)


async def _check(settings: SmbSettings) -> None:
    """Log in once, or raise `MountError`. A server may admit the user and yet withhold IPC$."""
    from smbfuse.backends.smb.connection.connect import connect
    from smbfuse.backends.smb1.connect import connect as connect_smb1

    try:
        async with connect_smb1(settings) if settings.smb1 else connect(settings):
            pass
    except (AccessRefused, UnknownShare):
        if not settings.login.history.has_succeeded:
            raise


def _pass_on(
    account: keyring.Account, password: str, mounts: dict[Mounted, control.Message]
) -> int:
    handed = 0
    for mounted, its in mounts.items():
        if _is_same(account, its):
            with contextlib.suppress(CommandError):
                control.request(mounted, "login", host=account.host, password=password)
                print(printable(f"{mounted.mountpoint} now uses the new password."))
                handed += 1
    try:
        trio.run(keyring.store, account, password)
    except keyring.KeyringError as error:
        text = f"the password is right, but cannot be stored in the keyring: {error}"
        if not handed:
            raise CommandError(text) from None
        complain(_PROGRAM, f"warning: {text}")
    else:
        print(f"Stored the password of {_name(account)} in the keyring.")
    return OK


def _forget(account: keyring.Account) -> int:
    try:
        count = trio.run(keyring.forget, account)
    except keyring.KeyringError as error:
        raise CommandError(f"cannot use the keyring: {error}") from None
    said = (
        "Removed the password of {} from the keyring." if count else "No password of {} is stored."
    )
    print(said.format(_name(account)))
    return OK
