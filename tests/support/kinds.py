"""The kinds of mount on which checks run, and what each of them lacks.

A kind is a server, such as `samba`, or a server and a mode, such as `samba+writeback`.
"""

# A check that is `on("samba")` runs on these too.
LIKE_SAMBA = ("samba-4.22", "nas", "windows", "ksmbd", "ksmbd-leases")
EMULATED = ("ksmbd", "ksmbd-leases")
SMB = ("samba", "smb1", *LIKE_SAMBA)

# What a protocol, or the one server that speaks it here, cannot do.
# See docs/reference/semantics.md.
_SMB = {"modes", "special", "owners"}
_PLAIN = {"links", "symlinks", "xattrs", "locks", "special", "space", "subsecond", "owners"}
_P9FS = _PLAIN | {"read-write", "resize", "fsync", "times"}
GAPS = {
    "local": set(),
    **dict.fromkeys(SMB, _SMB),
    "diod": {"ranges"},
    "drawterm": _PLAIN,
    "p9fs": _P9FS,
    "p9fs.u": _P9FS,
}

# Each mode, with the servers on which all checks meet it. `host` mounts `//host` and works in one
# of its shares. With `reader`, a second mount has the files open for reading. With `diskcache`,
# all of a site's mounts share a cache, which takes files that are only a moment old.
MODES = {
    "writeback": ("samba", "ksmbd", "diod"),
    "offline": ("samba", "diod"),
    "host": ("samba",),
    "diskcache": ("samba", "smb1", "windows", "diod"),
    "reader": ("samba", "diod"),
    "notify": ("samba", "diod"),
    "posix": ("samba-4.22", "ksmbd"),
}
WITH_MODES = tuple(f"{server}+{mode}" for mode, servers in MODES.items() for server in servers)
_MODE_GAPS = {
    # A change that has returned may not have been sent.
    "writeback": {"at once"},
    # No call waits out an outage, locks are taken again after one, and a folder in use is listed.
    "offline": {
        "at once",
        "no disk cache",
        "no polls",
        "waits",
        "actimeo=0",
        "losing locks",
        "no extra listings",
    },
    # For the load tests, whose files come and go faster than a reader could follow.
    "reader": {"no reader"},
    # A file that has been read need not be fetched again, even after an edit that keeps its times.
    "diskcache": {"no disk cache"},
    # The daemon lists folders by itself.
    "notify": {"no polls"},
}
_POSIX_GAPS = {"samba-4.22": {"no posix", "special"}, "ksmbd": {"no posix", "special", "owners"}}


def server_of(kind):
    return kind.partition("+")[0]


def gaps_of(kind):
    server, _, mode = kind.partition("+")
    if mode == "posix":
        return _POSIX_GAPS[server]
    # While another client has a file open, SMB grants no full lease on it, keeps its name after a
    # removal, and renames nothing onto it.
    shared = {"sole opener"} if mode == "reader" and server in SMB else set()
    return GAPS[server] | _MODE_GAPS.get(mode, set()) | shared


def with_the_like(servers):
    return list(dict.fromkeys([*servers, *LIKE_SAMBA] if "samba" in servers else servers))


def kinds_for(servers, needs, alone=False):
    """All the kinds for a check that is meant for these servers, and needs these features.

    With `alone`, neither servers that are like them count, nor `notify` and `posix`.
    """
    servers = list(servers) if alone else with_the_like(servers)
    kinds = list(servers)
    for mode, usual in MODES.items():
        chosen = [each for each in usual if each in servers]
        if mode in ("writeback", "host") and not chosen:
            # Every check meets these two, if need be on another server than the usual ones.
            chosen = [s for s in servers if s != "local" and (s in SMB or mode != "host")][:1]
        if not (alone and mode in ("notify", "posix")):
            kinds += [f"{server}+{mode}" for server in chosen]
    return [kind for kind in kinds if not needs & gaps_of(kind)]
