"""The entry points of `smbfuse` and `9pmount`.

The same two programs also serve as the helpers of mount(8) and umount(8), through links with names
such as `mount.smbfs`. So what they do depends on the name by which they were started, and then on
the first argument, which is either a subcommand or the source of a mount.

Most imports are inside functions, so that each command loads only what it uses and starts quickly.
"""

import functools
import gc
import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any, cast

from smbfuse.cli.arguments import SUBCOMMANDS, mount_parser, subcommand_parser
from smbfuse.cli.errors import FAILED, OK, USAGE, CommandError, UsageError, complain
from smbfuse.cli.option_table import NINEP, SMB, SMBFS
from smbfuse.cli.passwords import hide_from_process_list


def smbfuse() -> int:
    return _main(SMB)


def ninepmount() -> int:
    return _main(NINEP)


def _main(program: str) -> int:
    hide_from_process_list()
    # The imports create many objects but no garbage, so collecting now would only waste time.
    gc.set_threshold(50_000)
    try:
        return _dispatch(program, sys.argv[1:])
    except UsageError as error:
        complain(program, error)
        return USAGE
    except CommandError as error:
        complain(program, error)
        return FAILED
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader of our output has gone. Keep Python's last flush from failing as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        # This module is slow to import, and `status` and `sync` seldom need it.
        from smbfuse.vfs.backend import MountError

        if not isinstance(error, MountError):
            raise
        complain(program, error)
        return FAILED


def _dispatch(program: str, words: list[str]) -> int:
    if os.path.basename(sys.argv[0]).startswith("umount."):
        from smbfuse.cli import unmount

        return unmount.run(words)
    if (
        words
        and words[0] in SUBCOMMANDS[program]
        and not (program == NINEP and _is_9p_mount(words))
    ):
        arguments = subcommand_parser(program, words[0]).parse_args(words[1:])
        return _subcommand(words[0])(arguments)
    if "-h" in words or "--help" in words:
        from smbfuse.cli.manual import help_text

        print(help_text(program))
        return OK
    if words in (["-V"], ["--version"]):
        from importlib.metadata import version

        print(program, version("smbfuse"))
        return OK
    return _mount(program, words)


def _is_9p_mount(words: list[str]) -> bool:
    """Decide whether `9pmount status ...` or `9pmount sync ...` mounts a host of that name.

    A 9P address may be a bare host name, so `9pmount sync /mnt` can be read both ways. It is a
    mount whenever it could succeed as one, which is when /mnt is a folder that has none of our
    mounts on it. In that case alone the user may have meant either, and so gets a note.
    """
    from smbfuse.cli.mountpoint import resolve
    from smbfuse.mountinfo import mounted_at

    if os.path.basename(sys.argv[0]).startswith("mount."):
        return True
    try:
        given = mount_parser(NINEP).parse_args(words)
    except UsageError:
        return False
    if given.options or given.aname is not None or given.foreground or given.trace:
        return True
    mountpoint = resolve(given.mountpoint)
    if mounted_at(mountpoint) or not os.path.isdir(mountpoint):
        return False
    name = words[0]
    complain(
        NINEP,
        f"note: nothing is mounted on {mountpoint}, so {name} is taken for the host tcp!{name}; "
        f"for the command, run smbfuse {name}",
    )
    return True


def _subcommand(name: str) -> Callable[[Namespace], int]:
    """Each is `run` in the module of its name, except for a few small ones that share a module."""
    is_shared = name in ("offline", "online", "pin", "unpin")
    module = importlib.import_module(
        f"smbfuse.cli.{'offline' if is_shared else name}".replace("-", "_")
    )
    return cast(Callable[[Namespace], int], getattr(module, name if is_shared else "run"))


def _needs_netdev(kind: str, source: str, options: dict[str, Any]) -> bool:
    """Whether an fstab line needs `_netdev`. systemd knows `smbfs` as a network type anyway."""
    if kind != NINEP:
        return kind != SMBFS
    from smbfuse.cli.ninep_settings import addresses, needs_network

    return needs_network(addresses(source, options)[0])


def _mount(program: str, words: list[str]) -> int:
    """Turn a mount's command line into settings, and run the daemon."""
    import dataclasses

    from smbfuse.cli import fstab, mount_line
    from smbfuse.cli import options as option_parser
    from smbfuse.cli.mountpoint import resolve
    from smbfuse.cli.preflight import check_mountpoint

    name = os.path.basename(sys.argv[0])
    as_helper = name.startswith("mount.")
    # `kind` is the type of the mount. It is the program's name, unless we run as mount.smbfs.
    kind = SMBFS if program == SMB and name.rpartition(".")[2] == SMBFS else program
    arguments = mount_parser(program, as_helper).parse_args(words)
    warn = functools.partial(complain, program)
    mountpoint, texts = resolve(arguments.mountpoint), arguments.options
    if found := mount_line.find(kind, arguments.source, mountpoint, as_helper):
        texts = mount_line.restore_dropped_options(kind, found.line, texts)
    options = option_parser.parse(kind, texts, arguments.sloppy, warn)
    if (
        found
        and fstab.precedes_network(found.line)
        and _needs_netdev(kind, found.line.source, options)
    ):
        other_type = ", or use the type smbfs" * (program == SMB)
        warn(
            f"warning: {found.table}, line {found.line.number} is mounted before the network is "
            f"up, which can stop the boot; add _netdev{other_type}"
        )
    if arguments.aname is not None:
        options["aname"] = arguments.aname
    if arguments.fake:
        return OK
    # mount(8) gives its helpers no PATH, but libfuse needs one to find fusermount3.
    os.environ.setdefault("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")

    from smbfuse.cli import daemon, layers, settings

    if program == SMB:
        from smbfuse.cli import sources

        source = sources.parse(arguments.source)
        replaces_dead_mount = check_mountpoint(mountpoint)
        server = layers.smb_server(source, options, warn)
    else:
        server = layers.ninep_server(arguments.source, options, warn)
        replaces_dead_mount = check_mountpoint(mountpoint)
    connect, reports = layers.around(server, options, mountpoint, warn)
    kernel = settings.kernel_settings(kind, server.source, mountpoint, options, warn)
    return daemon.run(
        dataclasses.replace(kernel, replaces_dead_mount=replaces_dead_mount),
        settings.vfs_settings(options), connect, arguments.foreground, arguments.trace, reports,
        server.connectivity, server.smb,
    )  # fmt: skip
