"""The options that set something. The parser, --help, the man pages and the manual read this."""

from collections.abc import Callable
from typing import NamedTuple

from smbfuse.cli import values
from smbfuse.cli.values import integer, one_of, seconds

SMB, NINEP = "smbfuse", "9pmount"
# The type that stands in for cifs. It is `SMB` with cifs's idea of who gets in.
SMBFS = "smbfs"
CONTEXTS = ("context", "fscontext", "defcontext", "rootcontext")


class Option(NamedTuple):
    """The first name is the usual one. What it sets is found under `key`."""

    names: tuple[str, ...]
    key: str
    help: str
    # For an option that takes a value: what to call it, and how to read it.
    value_name: str = ""
    read: Callable[[str], object] | None = None
    # What a flag sets.
    constant: object = True
    # The value may be left out, and is then `constant`.
    is_optional: bool = False


def _value(
    names: str, value_name: str, read: Callable[[str], object], help: str, key: str = ""
) -> Option:
    return Option(tuple(names.split()), key or names.split()[0], help, value_name, read)


def _choice(names: str, words: str, help: str) -> Option:
    return _value(names, words, one_of(*words.split("|")), help)


def _flag(names: str, help: str, key: str = "", constant: object = True) -> Option:
    return Option(tuple(names.split()), key or names.split()[0], help, constant=constant)


_SIZE = integer(4096, 2**31)

# fmt: off
_COMMON = (
    _flag("ro", "Mount read-only."),
    _flag("rw", "Mount read-write (the default).", "ro", False),
    _flag("noexec", "Do not run programs from the mount."),
    _flag("exec", "Undo noexec.", "noexec", False),
    _flag("sync", "Send each write to the server before it returns."),
    _flag("async", "Undo sync.", "sync", False),
    _flag("writeback", "Return from a change once it is in a journal on this machine, and deliver "
          "it in the background. Other machines see it later; fsync and smbfuse sync wait."),
    _flag("nowriteback", "Undo writeback.", "writeback", False),
    _value("writeback_dir", "FOLDER", values.path,
           "Keep the journal beneath this folder ($XDG_STATE_HOME/smbfuse/writeback)."),
    _value("writeback_limit", "SIZE", values.size(4096),
           "Writers wait while the journal holds this much (1G)."),
    _flag("writeback_force", "Deliver a waiting journal although it was made for another server "
          "or folder of this name. Give it once, and not in fstab."),
    _value("notify", "SECONDS", seconds(0.1),
           "Let inotify report changes made elsewhere, by listing watched folders this often (2).",
           )._replace(constant=2.0, is_optional=True),
    _flag("nonotify", "Undo notify.", "notify", None),
    _flag("allow_other", "Let other local users in, under your login, with modes enforced. Without "
          "root, /etc/fuse.conf must hold user_allow_other."),
    _flag("noperm", "Do not enforce modes on other users. From root, implies allow_other."),
    _flag("perm default_permissions", "Undo noperm.", "noperm", False),
    _value("uid", "USER", values.user_id,
           "Show this owner on every file. From root, implies allow_other."),
    _value("gid", "GROUP", values.group_id,
           "Show this group on every file. From root, implies allow_other."),
    _value("credentials cred creds", "FILE", values.path, "Read the login from this file."),
    _value("password pass", "PASSWORD", str,
           "Prefer credentials=: others can see a command line while it starts. Double a comma."),
    _value("password2 pass2", "PASSWORD", str, "Try this one if the first is refused."),
    _value("port", "PORT", integer(1, 65535),
           "The server's TCP port (SMB: 445, then 139; 9P: 564; tls!: 17020; rcpu!: 17019)."),
    _value("actimeo", "SECONDS", seconds(0),
           "How long attributes, names and listings are believed (1). 0 turns those caches off."),
    _value("acregmax", "SECONDS", seconds(0), "actimeo for files' attributes alone."),
    _value("acdirmax", "SECONDS", seconds(0), "actimeo for folders, names and listings alone."),
    _flag("noac", "The same as actimeo=0.", "actimeo", 0.0),
    _choice("prefetch", "auto|on|off",
            "Fetch the folders and files ahead of a program that walks a tree. auto, the "
            "default, is off for 9P2000 and 9P2000.u, where a read may have side effects."),
    _choice("normalize", "preserve|nfc|nfd|none",
            "Unicode form for listing and creating names. With any but none, every equivalent "
            "spelling finds a file (preserve)."),
    _flag("soft nohard", "Fail a request after timeo seconds without the server (the default).",
          "hard", False),
    _flag("hard nosoft", "Wait for the server for ever. Ctrl-C still works."),
    _value("timeo", "SECONDS", seconds(0.1), "See soft (30)."),
    _value("echo_interval", "SECONDS", seconds(0.1),
           "Check an idle connection this often (60)."),
    _flag("nobrl nolock", "Keep fcntl and flock locks on this machine."),
    _flag("brl lock", "Undo nobrl.", "nobrl", False),
    _flag("noxattr nouser_xattr", "Refuse extended attributes."),
    _flag("user_xattr", "Undo noxattr.", "noxattr", False),
    _flag("noserverino", "Make inode numbers from paths, not from the server's ids."),
    _flag("serverino", "Undo noserverino.", "noserverino", False),
    _flag("directio forcedirectio", "The same as cache=none.", "cache", "none"),
    _flag("sloppy", "Pass over unknown options."),
    _value("context", "LABEL", values.label, "The SELinux label of all files. Needs root."),
    *(_value(name, "LABEL", values.label, "As in mount(8). Needs root.") for name in CONTEXTS[1:]),
)

_SMB = (
    _value("username user", "NAME", str, "Log in as NAME or DOMAIN\\NAME (default: $USER)."),
    _value("domain dom workgroup", "NAME", str, "The user's domain or workgroup."),
    _flag("guest", "Log in as a guest, and ask for no password. So does user=guest."),
    _value("vers", "VERSION", one_of(*values.SMB_VERSIONS),
           "1.0, 2.0, 2.1, 3.0, 3.0.2 or 3.1.1; 3 is 3.0 or later (the best from 2.1 up)."),
    _value("sec", "none|ntlmssp|ntlmsspi|ntlmv2|ntlmv2i|krb5|krb5i|krb5p", values.security,
           "How to log in (ntlmssp). none is anonymous; a final i demands signing, and p seal."),
    _flag("sign", "Refuse a session that cannot be signed. Any other is signed anyway."),
    _flag("seal", "Encrypt all traffic. Needs SMB 3."),
    _value("cruid", "USER", values.user_id, "Use this user's Kerberos ticket cache."),
    _value("keytab", "FILE", values.path, "Get Kerberos tickets with this keytab."),
    _value("file_mode fmask", "MODE", values.mode,
           "Show this mode on files (0755). From root, implies allow_other."),
    _value("dir_mode dirmode dmask", "MODE", values.mode,
           "Show this mode on folders (0755). From root, implies allow_other."),
    _choice("cache", "strict|loose|ro|singleclient|none",
            "strict, the default, keeps data from one open to the next only under a lease; the "
            "next three, whenever size and times are unchanged; none caches no data."),
    _flag("strictcache", "The same as cache=strict.", "cache", "strict"),
    _value("closetimeo", "SECONDS", seconds(0),
           "Keep a leased file open this long after it was read, within actimeo (1)."),
    _flag("nolease", "Ask for no leases, and so prefetch no files and get no durable handles."),
    _value("handletimeout", "MILLISECONDS", integer(0, 960_000),
           "Ask the server to keep open files this long after a lost connection (120000)."),
    _flag("nodelete", "Refuse to remove or replace files and folders."),
    _value("ip addr", "ADDRESS", str, "Dial this address instead of resolving the host."),
    _value("wins", "ADDRESS", str, "Ask this WINS server for NetBIOS names."),
    _value("prefixpath", "FOLDER", str, "Mount this folder of the share."),
    _value("rsize", "BYTES", _SIZE, "The largest read request (1048576)."),
    _value("wsize", "BYTES", _SIZE, "The largest write request (1048576)."),
    _value("bsize", "BYTES", integer(16 << 10, 16 << 20),
           "The block size that stat shows for files, by which programs size buffers (1048576)."),
    _flag("nocase ignorecase", "Find names in any case."),
    _flag("mapposix", "Store characters that Windows forbids as macOS does (the default).",
          "mapping", "posix"),
    _flag("mapchars", "Store them as Services for Unix does.", "mapping", "chars"),
    _flag("nomapposix", "Refuse names that hold them.", "mapping", "none"),
    _flag("mfsymlinks", "Store symlinks as Minshall-French files (the default)."),
    _flag("nomfsymlinks", "Refuse to make symlinks, and show such files as files.",
          "mfsymlinks", False),
    _value("symlink", "KIND", values.makes_symlinks,
           "none is nomfsymlinks, and any other kind is mfsymlinks.", "mfsymlinks"),
    _flag("posix unix linux", "Use the SMB 3.1.1 POSIX extensions: real modes, owners and more."),
    _flag("noposix nounix nolinux", "Undo posix.", "posix", False),
    _flag("linkcounts", "Ask for each listed file's link count, which a listing lacks. For scripts "
          "that go by find -links, and for tar and rsync -H."),
    _flag("nolinkcounts", "Undo linkcounts.", "linkcounts", False),
    _flag("nodfs", "Do not follow DFS referrals."),
    _flag("multichannel", "Use several connections, one for each of the server's interfaces."),
    _flag("nomultichannel", "Undo multichannel.", "multichannel", False),
    _value("max_channels", "COUNT", integer(1, 16), "At most this many; implies multichannel (2)."),
    _value("snapshot", "TIME", values.snapshot,
           "Mount a previous version, read-only: @GMT-YYYY.MM.DD-HH.MM.SS or NT time."),
)

_NINEP = (
    _value("uname username user", "NAME", str, "Attach as this user (default: your own name)."),
    _value("aname", "TREE", str, "The tree to attach to, as with -a."),
    _choice("trans", "tcp|unix|fd",
            "With unix the source is a socket's path, and with fd only a name for the mount."),
    _value("rfdno", "NUMBER", integer(0, 2**20), "With trans=fd, read 9P from this descriptor."),
    _value("wfdno", "NUMBER", integer(0, 2**20), "With trans=fd, write 9P to this descriptor."),
    _choice("version", "9P2000|9P2000.u|9P2000.L", "Speak only this (the best that works)."),
    _flag("noextend", "The same as version=9P2000.", "version", "9P2000"),
    _value("msize", "BYTES", _SIZE, "The largest message (1 MiB and its header)."),
    _value("access", "user|any|client|USER", values.access,
           "user and client attach for each local user on 9P2000.L; with any, all share one "
           "attach. With USER, attach as that user and admit no other. From root, implies "
           "allow_other."),
    _value("dfltuid", "USER", values.user_id,
           "The owner to show where the server gives no number. From root, implies allow_other."),
    _value("dfltgid", "GROUP", values.group_id, "The same for the group."),
    _value("cache", "strict|readahead|mmap|loose|fscache|none|BITS", values.ninep_cache,
           "strict, readahead and mmap, the default, drop a file's data at each open; loose and "
           "fscache keep it while size and times are unchanged; none caches no data. Of v9fs's "
           "bits, 8 means loose, and 0 none."),
    _flag("mmap", "The same as cache=mmap.", "cache", "mmap"),
    _flag("loose fscache", "The same as cache=loose.", "cache", "loose"),
    _choice("auth", "dp9ik|p9sk1|munge|none",
            "Use only this login (the one that the server wants, and dp9ik before p9sk1)."),
    _value("authdom", "DOMAIN", str, "Log in to this one of the domains that the server offers."),
    _value("authsrv", "ADDRESS", str, "The auth server (the file server's host, port 567)."),
)
# fmt: on

OPTIONS = {SMB: _SMB + _COMMON, NINEP: _NINEP + _COMMON}
