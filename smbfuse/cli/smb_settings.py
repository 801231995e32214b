"""Combines an SMB source, its options and its credentials into the back end's settings.

A login can be given in several places. For each field, the options come first, then an `smb://`
source, and then the credentials file. A password that none of them has is taken from the
environment or the keyring, or else asked for on the terminal. A file and the keyring are read again
if the server later rejects the password.
"""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable

import trio

from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.cli import credentials, password_files, passwords
from smbfuse.cli.credentials import Fields
from smbfuse.cli.errors import UsageError, printable
from smbfuse.cli.options import Options
from smbfuse.cli.settings import link_settings, user_name
from smbfuse.cli.sources import Source, split_folder
from smbfuse.cli.values import SMB_VERSIONS

Warn = Callable[[str], None]


def _is_sealed(options: Options) -> bool:
    return "seal" in options or options.get("sec") == "krb5p"


def check_compatible(options: Options) -> None:
    """Raise `UsageError` for options that are valid alone but contradict each other."""
    dialects = SMB_VERSIONS[options.get("vers", "default")]
    if _is_sealed(options) and max(dialects, default=0) < 0x0300:
        raise UsageError("seal needs SMB 3; drop vers= or seal")
    if options.get("posix") and 0x0311 not in dialects:
        raise UsageError("posix needs SMB 3.1.1; drop vers= or posix")
    if "keytab" in options and not options.get("sec", "").startswith("krb5"):
        raise UsageError("keytab= needs sec=krb5")


def smb_settings(
    source: Source, options: Options, warn: Warn, browsing: bool = False
) -> SmbSettings:
    """Build the settings, which may involve prompting for a password.

    `browsing` is for `smbfuse browse`, which logs in as a guest if no user or password is given.
    """
    check_compatible(options)
    if options.get("posix") and not (source.share or browsing):
        raise UsageError("posix needs a source that names a share")
    saved = credentials.load(options.get("credentials"), warn)
    security = options.get("sec", "ntlmssp")
    dialects = SMB_VERSIONS[options.get("vers", "default")]
    kerberos = security.startswith("krb5")
    channels = options.get("max_channels", 2 if options.get("multichannel") else 1)
    from_file = saved.for_host(source.host)
    fields = _split_domain(from_file) | _split_domain(source.login) | _fields_from_options(options)
    if not source.host:
        # A mount of `//` connects to any host that announces itself, and a password must not be
        # tried on all of those.
        if options.keys() & {"username", "password", "password2"}:
            raise UsageError(
                "the neighborhood takes logins only from [host] sections of credentials="
            )
        login = Login(guest=True, domain=fields.get("domain", ""))
    elif kerberos:
        login = Login(fields.get("username", ""), domain=fields.get("domain", ""))
    elif security == "none":
        login = Login(guest=True)
    else:
        if not (fields or "guest" in options):
            saved.warn_if_for_others(source.host, warn)
        port = source.port or options.get("port")
        login = _password_login(source.host, port, fields, "guest" in options, browsing, warn)
        suspicion = login.suspicion or saved.likely_cause(from_file, login.password)
        login = dataclasses.replace(login, suspicion=suspicion)
        if login.password == from_file.get("password", from_file.get("password2")):
            password_files.follow_credentials(login.history.source, saved, source.host)
    return SmbSettings(
        host=source.host,
        share=source.share,
        prefix=source.prefix + split_folder(options.get("prefixpath", "")),
        address=options.get("ip"),
        port=source.port or options.get("port"),
        wins=options.get("wins"),
        login=login,
        host_logins={host: _host_login(saved, host) for host in saved.hosts},
        dialects=dialects or SMB_VERSIONS["default"],
        smb1=not dialects,
        extended_security=not security.startswith("ntlmv2"),
        kerberos=kerberos,
        ticket_uid=options.get("cruid"),
        keytab=options.get("keytab"),
        require_signing="sign" in options or security.endswith("i"),
        seal=_is_sealed(options),
        max_channels=channels if options.get("multichannel", True) else 1,
        read_size=options.get("rsize"),
        write_size=options.get("wsize"),
        leases="nolease" not in options,
        durable_milliseconds=options.get("handletimeout") or SmbSettings.durable_milliseconds,
        locks=not options.get("nobrl"),
        dfs="nodfs" not in options,
        snapshot=options.get("snapshot"),
        name_mapping=options.get("mapping", "posix"),
        mfsymlinks=options.get("mfsymlinks", True),
        keeps_acls=options.get("keepacl", True),
        flushes_folders=bool(options.get("writeback")),
        posix=bool(options.get("posix")) and not browsing,
        link=link_settings(options),
    )


def given_login(source: Source, options: Options, warn: Warn) -> Fields:
    """Return as much of a login as the source, the options and the credentials file give."""
    from_file = credentials.load(options.get("credentials"), warn).for_host(source.host)
    return _split_domain(from_file) | _split_domain(source.login) | _fields_from_options(options)


def own_name() -> str:
    return os.environ.get("USER") or user_name(os.getuid())


def _host_login(saved: credentials.Credentials, host: str) -> Login:
    login = _login(_split_domain(saved.hosts[host]))
    password_files.follow_credentials(login.history.source, saved, host)
    return login


def _fields_from_options(options: Options) -> Fields:
    """Return the login that the options give, where `user=NAME%PASSWORD` sets both."""
    keys = "username", "password", "password2", "domain"
    fields: Fields = {key: options[key] for key in keys if key in options}
    if "%" in fields.get("username", "") and "password" not in fields:
        fields["username"], _, fields["password"] = fields["username"].partition("%")
    return _split_domain(fields)


def _split_domain(fields: Fields) -> Fields:
    """Split a user name of the form `DOMAIN\\user` into its two fields."""
    if found := re.fullmatch(r"([^\\/]*)[\\/]+(.*)", fields.get("username", "")):
        return fields | {"domain": found[1], "username": found[2]}
    return fields


def _login(fields: Fields, guest: bool = False) -> Login:
    user, password = fields.get("username", ""), fields.get("password", "")
    try:
        "".join(fields.values()).encode()
    except UnicodeEncodeError:
        raise UsageError("the user, domain and password must be UTF-8") from None
    guest = guest or not (user and password) or _is_guest(user)
    return Login(user, password, fields.get("domain", ""), guest, fields.get("password2") or None)


def _is_guest(user: str) -> bool:
    return user.lower() == "guest"


def _password_login(
    host: str, port: int | None, fields: Fields, guest: bool, browsing: bool, warn: Warn
) -> Login:
    """Complete a login with the user name and the password that were not given."""
    if guest or fields.get("username") == "":
        return _login(fields, guest=True)
    password = fields["password"] if "password" in fields else passwords.from_environment(warn)
    if password is None:
        password = fields.get("password2", "" if _is_guest(fields.get("username", "")) else None)
    if browsing and password is None and "username" not in fields:
        return Login(guest=True)
    if password is None:
        return _keyring_login(host, port, fields)
    login = _login(
        fields | {"username": fields.get("username") or own_name(), "password": password}
    )
    if "password" not in fields:
        password_files.follow_environment(login.history.source, password)
    return login


def _keyring_login(host: str, port: int | None, fields: Fields) -> Login:
    """Take the password from the keyring, and the user too if none was given, or else ask."""
    from smbfuse.desktop import keyring

    account = keyring.Account(host, fields.get("username", ""), fields.get("domain", ""), port)
    saved, trouble = None, ""
    try:
        saved = trio.run(keyring.find, account)
    except keyring.KeyringError as error:
        trouble = "" if error.is_absent else f" (the keyring cannot be used: {error})"
    user = account.user or (saved.user if saved else own_name())
    password = saved.password if saved else passwords.ask(printable(f"{user}@{host}"))
    if password is None:
        raise UsageError(
            f"no password for {user}{trouble}, and no terminal to ask on; give credentials=FILE, "
            "or guest, or run smbfuse login"
        )
    domain = account.domain or (saved.domain if saved else "")
    login = _login(fields | {"username": user, "password": password, "domain": domain})

    async def read_again() -> list[str]:
        with contextlib.suppress(keyring.KeyringError):
            if now := await keyring.find(dataclasses.replace(account, user=user)):
                return [now.password]
        return []

    login.history.source.follow(read_again, login.passwords)
    hint = "it came from the keyring, which `smbfuse login` updates" if saved else ""
    return dataclasses.replace(login, suspicion=hint)
