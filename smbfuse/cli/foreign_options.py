"""The options of mount(8), mount.cifs and v9fs that set nothing in this file system.

An fstab line that was written for the kernel's clients should mount unchanged, and must not
silently do something else than it says. So each such option is in one of three tables:

- `IGNORED`: it is not meant for us, or asks for what we do anyway.
- `WARNED`: the mount goes on, but not quite as asked, and a warning says how it differs.
- `REFUSED`: the mount fails, and the message says why or what to use instead.

An entry is a flag, `name=value` for one value, or `name=` for any other value. In `REFUSED`, a bare
name matches with or without a value.
"""

from smbfuse.cli.option_table import NINEP, SMB

# fmt: off
# Both commands ignore these. options.py also ignores `x-*` and `comment=`.
_FOR_MOUNT = (
    "defaults auto noauto user nouser users owner group _netdev nofail nobootwait suid nosuid dev "
    "nodev atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime "
    "lazytime nolazytime dirsync iversion noiversion mand nomand silent loud intr nointr nonempty "
    "seclabel helper= uhelper="
)
IGNORED = {
    SMB: tuple((
        f"{_FOR_MOUNT} forceuid noforceuid forcegid noforcegid nosharesock "
        "noacl nomapchars nosetuids nodynperm nosfu handlecache nohandlecache nostrictsync "
        "strictsync tcpnodelay notcpnodelay noblocksend noautotune resilienthandles "
        "noresilienthandles nopersistenthandles nativesocket nonativesocket posixpaths "
        "noposixpaths forcemand forcemandatorylock rwpidforward locallease nosparse domainauto "
        "unicode iocharset=utf8 iocharset=utf-8 reparse=default reparse=none reparse=nfs retrans= "
        "upcall_target= max_credits= max_cached_dirs= esize= min_enc_offload= rasize= ver= unc="
    ).split()),
    NINEP: tuple(f"{_FOR_MOUNT} nodevmap ignoreqv debug= cachetag= locktimeout=".split()),
}

_NTLMV2 = "logging in with NTLMv2, which is safer"
_UTF8 = "names are always UTF-8"
_MFSYMLINKS = "symlinks are stored as with mfsymlinks, which Windows shows as files"
_NO_SPECIAL = "special files are stored only with posix"
_NO_BACKUP = "files are opened without backup intent"
_VERIFIED = "signatures are checked all the same"
_ONLY_RDMA = "it is only for RDMA, and has no effect"
WARNED = {
    SMB: {
        "sec=ntlm": _NTLMV2, "sec=ntlmi": _NTLMV2,
        "persistenthandles": "using durable handles, which do not outlast a server's failover",
        "iocharset=": _UTF8, "codepage=": _UTF8, "nounicode": _UTF8,
        **{f"symlink={kind}": _MFSYMLINKS for kind in ("native", "unix", "sfu", "nfs", "wsl")},
        "reparse=": _NO_SPECIAL,
        "backupuid=": _NO_BACKUP, "backupgid=": _NO_BACKUP,
        "signloosely": _VERIFIED, "ignore_signature": _VERIFIED,
        "srcaddr=": "the routing table chooses the source address",
        "netbiosname=": "on port 139 this machine goes by its host name",
        "servern=": "on port 139 the server is called by its host name, or asked for its own",
        "compress": "nothing is compressed",
        "witness": "a cluster's notices of failover are not asked for",
    },
    NINEP: {
        "afid=": "the mount logs in by itself if the server asks",
        "sq=": _ONLY_RDMA, "rq=": _ONLY_RDMA, "timeout=": f"{_ONLY_RDMA}; see timeo=",
    },
}

_ONE_LOGIN = "a mount has one login; make a mount for each user, as docs/guide/office.md shows"
_NO_ACLS = "modes are not mapped to ACLs; use file_mode= and dir_mode="
_NO_SOCKET = "only sockets and pipes can be served; use the kernel's v9fs"
_REFUSED = {
    "remount": "unmount and mount again", "allow_root": "use allow_other",
    "nosymfollow": "libfuse cannot pass it on; on SMB, nomfsymlinks hides most symlinks",
}
REFUSED = {
    SMB: _REFUSED | {
        "multiuser": _ONE_LOGIN, "setuids": _ONE_LOGIN,
        "acl": _NO_ACLS, "cifsacl": _NO_ACLS, "modefromsid": _NO_ACLS, "modesid": _NO_ACLS,
        "idsfromsid": _NO_ACLS, "setuidfromacl": _NO_ACLS,
        "dynperm": "modes are not kept in memory; use file_mode= and dir_mode=",
        "sfu": _NO_SPECIAL,
        "rdma": "only TCP is spoken",
        "rootfs": "the root file system cannot be served by a daemon",
        "sec=lanman": "it is not safe; use sec=ntlmssp or sec=ntlmv2",
    },
    NINEP: _REFUSED | {
        "trans=virtio": _NO_SOCKET, "trans=xen": _NO_SOCKET, "trans=rdma": _NO_SOCKET,
        "trans=usbg": _NO_SOCKET,
        "posixacl": "POSIX ACLs are not supported",
        "privport": "connections are made from an ordinary port",
    },
}
# fmt: on
# For these entries of `REFUSED`, the type smbfs gives only a warning, so that a line that was moved
# from cifs still mounts. Going without them exposes no file to more users.
DISPENSABLE = ("acl", "dynperm", "setuids", "sfu")
