"""Combines a 9P address, its options and its credentials into the back end's settings.

The address may be a Plan 9 dial string, or be given as for v9fs, with `trans=` and `port=`. Unlike
for SMB, nothing is prompted for here, since many 9P servers need no login. The back end gets a
function with which to ask, in case the server does.
"""

import dataclasses
import os
from collections.abc import Callable

import ninep
from ninep.address import EXEC, FD, NS, RCPU, TLS, descriptors, kind_of
from ninep.transports.descriptors import check
from smbfuse.backends.recovery.password_source import PasswordSource
from smbfuse.backends.settings import NinepSettings
from smbfuse.cli import credentials, password_files, passwords
from smbfuse.cli.credentials import Fields
from smbfuse.cli.errors import UsageError, printable
from smbfuse.cli.options import Options
from smbfuse.cli.settings import link_settings, user_name, vfs_settings

# These are the login protocols for which we use keys, and the size of a key in bytes.
_KEY_SIZES = {"p9sk1": 7, "dp9ik": 16}


def addresses(source: str, options: Options) -> tuple[ninep.Address, ninep.Address | None]:
    """Return the address of the file server, and that of the auth server if one is given."""
    if options.get("trans") == "unix" and "unix!" not in source:
        source = f"unix!{source}"
    numbers = options.keys() & {"rfdno", "wfdno"}
    if (options.get("trans") == "fd" or numbers) and (numbers or source != "-"):
        if options.get("trans") != "fd" or len(numbers) < 2:
            raise UsageError("trans=fd, rfdno= and wfdno= go together")
        source = f"trans=fd,rfdno={options['rfdno']},wfdno={options['wfdno']}"
    try:
        address = ninep.parse_address(source, options.get("port", 564))
        auth_server = ninep.parse_address(options["authsrv"], 567) if "authsrv" in options else None
    except ValueError as error:
        raise UsageError(str(error)) from None
    if auth_server and kind_of(auth_server) not in ("", NS):
        raise UsageError("authsrv= takes a host, tcp!host!port or a socket's path")
    if kind_of(address) in (TLS, RCPU) and options.get("auth") == "munge":
        raise UsageError("munge gives no key to encrypt with; drop auth=")
    if options.get("offline") and options.get("access") in ("user", "client"):
        raise UsageError("offline cannot tell which local user may read what; drop access=")
    if kind_of(address) == FD and options.get("writeback"):
        raise UsageError("writeback needs a source by which the next mount can find its journal")
    return address, auth_server


def needs_network(address: ninep.Address) -> bool:
    return address.port is not None or kind_of(address) == EXEC


def ninep_settings(source: str, options: Options, warn: Callable[[str], None]) -> NinepSettings:
    saved = credentials.load(options.get("credentials"), warn)
    address, auth_server = addresses(source, options)
    if kind_of(address) == FD:
        # Check the descriptors now. Later, one of the daemon's own could have the same number.
        try:
            check(*descriptors(address))
        except ninep.ConnectionLost as error:
            raise UsageError(str(error)) from None
    elif address.port is None and not kind_of(address):
        # The daemon changes its working folder, and may have to reconnect to the socket later.
        address = dataclasses.replace(address, host=os.path.abspath(address.host))
    fields = saved.for_host(address.host)
    keys = [_key(each) for each in saved.keys if each.get("proto") in (None, *_KEY_SIZES)]
    access = options.get("access")
    uid = access if isinstance(access, int) else os.getuid()
    named = options.get("uname") or fields.get("username") or next((k.user for k in keys), None)
    user = named or user_name(uid)
    password = options.get("password", fields.get("password"))
    if password is None:
        password = passwords.from_environment(warn)
    first, second = (
        None if each is None else ninep.Key(user, each, domain=fields.get("domain"))
        for each in (password, options.get("password2", fields.get("password2")))
    )
    if preferred := first or second:
        keys.insert(0, preferred)
    renewal = PasswordSource() if password is not None else None
    if renewal and password == fields.get("password"):
        password_files.follow_credentials(renewal, saved, address.host)
    elif renewal and password:
        password_files.follow_environment(renewal, password)
    link = dataclasses.replace(link_settings(options), reconnects=kind_of(address) != FD)
    # `bg` must not go on in the background while a command such as ssh may be prompting.
    link.connectivity.has_answered = kind_of(address) == EXEC and os.isatty(0)

    def ask_password(user: str, domain: str) -> str | None:
        link.connectivity.has_answered = True
        return passwords.ask(printable(f"{user}@{domain}"))

    return NinepSettings(
        address=address,
        aname=options.get("aname", ""),
        uname=user,
        is_uname_default=not named and not isinstance(access, int),
        # The server prefers a numeric id to the name, so none is sent if only a name was chosen.
        attach_uid=uid if isinstance(access, int) or not named else None,
        # With uid= or noperm, local users are not meant to match accounts on the server, so they
        # all share one attach.
        attaches_users=access in ("user", "client")
        and not ("uid" in options or options.get("noperm")),
        version=options.get("version"),
        msize=options.get("msize"),
        auth=options.get("auth"),
        auth_domain=options.get("authdom"),
        auth_server=auth_server,
        keys=tuple(keys),
        second_key=first and second,
        passwords=renewal,
        suspicion=saved.likely_cause(fields, password),
        ask_password=ask_password,
        length_lifetime=vfs_settings(options).file_timeout,
        link=link,
    )


def _key(fields: Fields) -> ninep.Key:
    """Make a key from the attributes of a factotum-style `key` line."""
    if "user" not in fields or not {"!password", "!hex"} & fields.keys():
        raise UsageError("a key line of the credentials needs user= and !password= or !hex=")
    try:
        secret = bytes.fromhex(fields["!hex"]) if "!hex" in fields else None
        if secret is not None and len(secret) != _KEY_SIZES.get(fields.get("proto", "")):
            raise ValueError
    except ValueError:
        raise UsageError("!hex= needs 14 digits with proto=p9sk1, or 32 with proto=dp9ik") from None
    return ninep.Key(
        fields["user"], fields.get("!password"), secret, fields.get("proto"), fields.get("dom")
    )
