"""The table of the mount options that set something.

The parser (options.py) reads it, and --help, the man pages, bash completion and the manual's page
of options are generated from it (manual.py). The defaults that a help text names are applied by the
settings modules, and not here.
"""

from collections.abc import Callable
from typing import NamedTuple

from smbfuse.cli import values
from smbfuse.cli.values import integer, one_of, seconds

SMB, NINEP = "smbfuse", "9pmount"
# This fstab type replaces cifs. It is like `SMB`, but root's mounts admit other users, as cifs
# does.
SMBFS = "smbfs"
CONTEXTS = ("context", "fscontext", "defcontext", "rootcontext")


class Option(NamedTuple):
    """One option, whose usual name is the first of `names`.

    The parser stores its value under `key`. Options that undo each other, such as `ro` and `rw`,
    share a key, so that the last one wins.
    """

    names: tuple[str, ...]
    key: str
    help: str
    # An option that takes a value has a placeholder for the help, and a parser from values.py.
    value_name: str = ""
    read: Callable[[str], object] | None = None
    # A flag stores this value.
    constant: object = True
    # If this is set, the value may be left out, and `constant` is stored instead.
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
    _flag("noexec", "Do not let programs be run from the mount."),
    _flag("exec", "Undo noexec.", "noexec", False),
    _flag("sync", "Send each write to the server before it returns."),
    _flag("async", "Undo sync.", "sync", False),
    _flag("writeback",
          "Return from a change as soon as it is in a journal on this machine, and send it to "
          "the server in the background. Other machines see it later. fsync and smbfuse sync "
          "wait until the server has it."),
    _flag("nowriteback", "Undo writeback.", "writeback", False),
    _value("writeback_dir", "FOLDER", values.path,
           "Keep the journal beneath this folder. Default: $XDG_STATE_HOME/smbfuse/writeback."),
    _value("writeback_limit", "SIZE", values.size(4096),
           "Make writers wait while the journal holds this much data. Default: 1G."),
    _flag("writeback_force",
          "Send the changes in a waiting journal even though it was made for another server or "
          "folder with the same name. Give this once, and do not put it in fstab."),
    _flag("diskcache fsc",
          "Keep the data of files, listings and symlink targets on the local disk, also across "
          "mounts. A change made elsewhere still shows within actimeo."),
    _flag("nodiskcache nofsc", "Undo diskcache.", "diskcache", False),
    _value("diskcache_dir", "FOLDER", values.path,
           "Keep the cache beneath this folder. Default: $XDG_CACHE_HOME/smbfuse, or "
           "/var/cache/smbfuse for root."),
    _value("diskcache_limit", "SIZE", values.size(1 << 16),
           "Let the cache of this source grow to this size. Default: 10G, or a quarter of its "
           "disk if that is less."),
    _flag("offline",
          "Go on working while the server is out of reach: read what is cached, and journal all "
          "changes until it is back. This implies diskcache, writeback and bg."),
    _flag("nooffline", "Undo offline.", "offline", False),
    _flag("bg",
          "Mount even if the server cannot be reached, and connect when it appears. Until then, "
          "calls fail with EHOSTDOWN."),
    _flag("fg", "Undo bg.", "bg", False),
    _value("notify", "SECONDS", seconds(0.1),
           "Let inotify report changes that are made elsewhere. Watched folders are listed this "
           "often. Default: every 2 seconds.",
           )._replace(constant=2.0, is_optional=True),
    _flag("nonotify", "Undo notify.", "notify", None),
    _flag("allow_other",
          "Let other local users use the mount, under your login and as the modes allow. Unless "
          "you are root, /etc/fuse.conf must contain user_allow_other."),
    _flag("noperm",
          "Do not check other users against the modes. For root, this implies allow_other."),
    _flag("perm default_permissions", "Undo noperm.", "noperm", False),
    _value("uid", "USER", values.user_id,
           "Show this user as the owner of every file. For root, this implies allow_other."),
    _value("gid", "GROUP", values.group_id,
           "Show this group on every file. For root, this implies allow_other."),
    _value("credentials cred creds", "FILE", values.path, "Read the login from this file."),
    _value("password pass", "PASSWORD", str,
           "Log in with this password, in which a comma must be doubled. Prefer credentials=, "
           "since other users can see a command line while the command starts."),
    _value("password2 pass2", "PASSWORD", str, "Try this password if the first one is refused."),
    _value("port", "PORT", integer(1, 65535),
           "Connect to this TCP port. Default: 445 and then 139 for SMB, 564 for 9P, 17020 for "
           "tls! and 17019 for rcpu!."),
    _value("actimeo", "SECONDS", seconds(0),
           "Cache attributes, names and listings for this long. 0 turns those caches off. "
           "Default: 1."),
    _value("acregmax", "SECONDS", seconds(0), "Override actimeo for the attributes of files."),
    _value("acdirmax", "SECONDS", seconds(0), "Override actimeo for folders, names and listings."),
    _flag("noac", "The same as actimeo=0.", "actimeo", 0.0),
    _choice("prefetch", "auto|on|off",
            "Fetch folders and files ahead of a program that walks a tree. The default, auto, "
            "does so except on 9P2000 and 9P2000.u, where a read may have side effects."),
    _choice("normalize", "preserve|nfc|nfd|none",
            "List and create names in this Unicode form. Unless it is none, any equivalent "
            "spelling of a name finds the file. Default: preserve."),
    _flag("soft nohard",
          "Fail a request once the server has been unreachable for timeo seconds (the default).",
          "hard", False),
    _flag("hard nosoft", "Wait for the server for ever. Ctrl-C still works."),
    _value("timeo", "SECONDS", seconds(0.1),
           "With soft, wait this long for the server before a request fails. Default: 30."),
    _value("echo_interval", "SECONDS", seconds(0.1),
           "Check an idle connection this often. Default: 60."),
    _flag("nobrl nolock",
          "Keep fcntl and flock locks on this machine, and do not send them to the server."),
    _flag("brl lock", "Undo nobrl.", "nobrl", False),
    _flag("noxattr nouser_xattr", "Refuse extended attributes."),
    _flag("user_xattr", "Undo noxattr.", "noxattr", False),
    _flag("noserverino", "Make inode numbers from paths, instead of from the server's file ids."),
    _flag("serverino", "Undo noserverino.", "noserverino", False),
    _flag("directio forcedirectio", "The same as cache=none.", "cache", "none"),
    _flag("sloppy", "Ignore unknown options."),
    _value("context", "LABEL", values.label, "Give all files this SELinux label. This needs root."),
    *(_value(name, "LABEL", values.label, "Set this label, as in mount(8). This needs root.")
      for name in CONTEXTS[1:]),
)

_SMB = (
    _value("username user", "NAME", str, "Log in as NAME or DOMAIN\\NAME. Default: $USER."),
    _value("domain dom workgroup", "NAME", str, "Log in to this domain or workgroup."),
    _flag("guest", "Log in as a guest, and ask for no password. user=guest does the same."),
    _value("vers", "VERSION", one_of(*values.SMB_VERSIONS),
           "Use this version of SMB: 1.0, 2.0, 2.1, 3.0, 3.0.2 or 3.1.1, or 3 for any from 3.0 "
           "up. Default: the best that the server has, from 2.1 up."),
    _value("sec", "none|ntlmssp|ntlmsspi|ntlmv2|ntlmv2i|krb5|krb5i|krb5p", values.security,
           "Log in by this method. none is anonymous. A final i also requires signing, and a "
           "final p encryption. Default: ntlmssp."),
    _flag("sign",
          "Refuse a session that cannot be signed. A session that can be is always signed."),
    _flag("seal", "Encrypt all traffic. This needs SMB 3."),
    _value("cruid", "USER", values.user_id, "Use this user's Kerberos ticket cache."),
    _value("keytab", "FILE", values.path, "Get Kerberos tickets with this keytab."),
    _value("file_mode fmask", "MODE", values.mode,
           "Show this mode on files. Default: 0755. For root, this implies allow_other."),
    _value("dir_mode dirmode dmask", "MODE", values.mode,
           "Show this mode on folders. Default: 0755. For root, this implies allow_other."),
    _choice("cache", "strict|loose|ro|singleclient|none",
            "Choose when a file's data stays cached from one open to the next. With strict, the "
            "default, it stays only under a lease. With loose, ro or singleclient, it stays "
            "while the size and times are unchanged. none caches no data."),
    _flag("strictcache", "The same as cache=strict.", "cache", "strict"),
    _value("closetimeo", "SECONDS", seconds(0),
           "Keep a leased file open on the server for this long after it was read, but no longer "
           "than actimeo allows. Default: 1."),
    _flag("nolease",
          "Ask for no leases. Files are then not prefetched, and there are no durable handles."),
    _value("handletimeout", "MILLISECONDS", integer(0, 960_000),
           "Ask the server to keep files open for this long after a connection is lost. Default: "
           "120000."),
    _flag("nodelete", "Refuse to remove or replace files and folders."),
    _value("ip addr", "ADDRESS", str,
           "Connect to this address instead of resolving the host's name."),
    _value("wins", "ADDRESS", str, "Ask this WINS server for NetBIOS names."),
    _value("prefixpath", "FOLDER", str, "Mount this folder of the share."),
    _value("rsize", "BYTES", _SIZE, "Read at most this much in one request. Default: 1048576."),
    _value("wsize", "BYTES", _SIZE, "Write at most this much in one request. Default: 1048576."),
    _value("bsize", "BYTES", integer(16 << 10, 16 << 20),
           "Show this block size in stat, by which programs size their buffers. Default: "
           "1048576."),
    _flag("nocase ignorecase", "Ignore case when looking up a name."),
    _flag("mapposix",
          "Store the characters that Windows forbids in names as macOS does (the default).",
          "mapping", "posix"),
    _flag("mapchars",
          "Store the characters that Windows forbids as Services for Unix does.",
          "mapping", "chars"),
    _flag("nomapposix", "Refuse names with characters that Windows forbids.", "mapping", "none"),
    _flag("mfsymlinks", "Store symlinks as Minshall-French files (the default)."),
    _flag("nomfsymlinks", "Refuse to make symlinks, and show Minshall-French files as plain files.",
          "mfsymlinks", False),
    _value("symlink", "KIND", values.makes_symlinks,
           "The kind none means nomfsymlinks, and any other kind means mfsymlinks.", "mfsymlinks"),
    _flag("posix unix linux",
          "Use the SMB 3.1.1 POSIX extensions, which give real modes, owners and more."),
    _flag("noposix nounix nolinux", "Undo posix.", "posix", False),
    _flag("linkcounts",
          "Ask the server for the link count of each listed file, which a listing lacks. Use it "
          "for find -links, tar and rsync -H."),
    _flag("nolinkcounts", "Undo linkcounts.", "linkcounts", False),
    _flag("nodfs", "Do not follow DFS referrals."),
    _flag("multichannel", "Use several connections, one for each of the server's interfaces."),
    _flag("nomultichannel", "Undo multichannel.", "multichannel", False),
    _value("max_channels", "COUNT", integer(1, 16),
           "Use at most this many connections. This implies multichannel. Default: 2."),
    _value("snapshot", "TIME", values.snapshot,
           "Mount a previous version, read-only. TIME is @GMT-YYYY.MM.DD-HH.MM.SS or an NT time."),
    _flag("snapdir",
          "Give every folder an unlisted, read-only .snapshots, with a subfolder for each of the "
          "server's snapshots."),
    _flag("nosnapdir", "Undo snapdir.", "snapdir", False),
    _flag("nokeepacl",
          "Let a file that is saved by a rename get its folder's default ACL, and not the old "
          "file's.", "keepacl", False),
    _flag("keepacl", "Undo nokeepacl."),
)

_NINEP = (
    _value("uname username user", "NAME", str, "Attach as this user. Default: your own name."),
    _value("aname", "TREE", str, "Attach to this tree, as with -a."),
    _choice("trans", "tcp|unix|fd",
            "Use this transport. With unix the source is a socket's path, and with fd it is only "
            "a name for the mount."),
    _value("rfdno", "NUMBER", integer(0, 2**20), "With trans=fd, read 9P from this descriptor."),
    _value("wfdno", "NUMBER", integer(0, 2**20), "With trans=fd, write 9P to this descriptor."),
    _choice("version", "9P2000|9P2000.u|9P2000.L",
            "Speak only this dialect. Default: the best one that works."),
    _flag("noextend", "The same as version=9P2000.", "version", "9P2000"),
    _value("msize", "BYTES", _SIZE, "Limit messages to this size. Default: 1 MiB plus the header."),
    _value("access", "user|any|client|USER", values.access,
           "Choose as whom local users act. With user or client, each gets an attach of their "
           "own on 9P2000.L. With any, all share one attach. With USER, attach as that user and "
           "admit no other. For root, this implies allow_other."),
    _value("dfltuid", "USER", values.user_id,
           "Show this owner where the server gives no numeric one. For root, this implies "
           "allow_other."),
    _value("dfltgid", "GROUP", values.group_id,
           "Show this group where the server gives no numeric one."),
    _value("cache", "strict|readahead|mmap|loose|fscache|none|BITS", values.ninep_cache,
           "Choose when a file's data stays cached. With mmap, the default, and with strict or "
           "readahead, it is dropped at each open. With loose or fscache, it stays while the "
           "size and times are unchanged. none caches no data. In v9fs's bit mask, 8 means loose "
           "and 0 means none."),
    _flag("mmap", "The same as cache=mmap.", "cache", "mmap"),
    _flag("loose fscache", "The same as cache=loose.", "cache", "loose"),
    _choice("auth", "dp9ik|p9sk1|munge|none",
            "Log in only by this method. Default: the one that the server wants, preferring "
            "dp9ik to p9sk1."),
    _value("authdom", "DOMAIN", str, "Log in to this one of the domains that the server offers."),
    _value("authsrv", "ADDRESS", str,
           "Use this auth server. Default: port 567 of the file server's host."),
)
# fmt: on

OPTIONS = {SMB: _SMB + _COMMON, NINEP: _NINEP + _COMMON}
