"""The two commands. Each part is imported when it is needed, since mounting must be quick."""

import functools
import os
import sys
from collections.abc import Callable

from smbfuse.cli import options as option_parser
from smbfuse.cli.arguments import SUBCOMMANDS, mount_parser
from smbfuse.cli.errors import FAILED, OK, USAGE, UsageError, complain
from smbfuse.cli.option_table import NINEP, SMB
from smbfuse.cli.passwords import hide_from_process_list
from smbfuse.vfs.backend import MountError


def smbfuse() -> int:
    return _main(SMB)


def ninepmount() -> int:
    return _main(NINEP)


def _main(program: str) -> int:
    hide_from_process_list()
    try:
        return _dispatch(program, sys.argv[1:])
    except UsageError as error:
        complain(program, error)
        return USAGE
    except MountError as error:
        complain(program, error)
        return FAILED
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


def _dispatch(program: str, words: list[str]) -> int:
    if program == SMB and words and words[0] in SUBCOMMANDS:
        return _subcommand(words[0])(words[1:])
    if "-h" in words or "--help" in words:
        from smbfuse.cli.manual import help_text

        print(help_text(program))
        return OK
    if words in (["-V"], ["--version"]):
        from importlib.metadata import version

        print(program, version("smbfuse"))
        return OK
    return _mount(program, words)


def _subcommand(name: str) -> Callable[[list[str]], int]:
    if name == "browse":
        from smbfuse.cli import browse

        return browse.run
    if name == "status":
        from smbfuse.cli import status

        return status.run
    from smbfuse.cli import install_helpers

    return install_helpers.run


def _mount(program: str, words: list[str]) -> int:
    as_helper = os.path.basename(sys.argv[0]).startswith("mount.")
    arguments = mount_parser(program, as_helper).parse_args(words)
    options = option_parser.parse(program, arguments.options, arguments.sloppy)
    if arguments.aname is not None:
        options["aname"] = arguments.aname
    if arguments.fake:
        return OK
    # mount(8) passes no PATH, and libfuse looks for fusermount3.
    os.environ.setdefault("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")

    from smbfuse.cli import daemon, mount_table, settings

    warn = functools.partial(complain, program)
    mountpoint = mount_table.resolve(arguments.mountpoint)
    connect: daemon.Connect
    if program == SMB:
        from smbfuse.backends import browse
        from smbfuse.cli import smb_settings, sources

        source = sources.parse(arguments.source)
        shown = source.shown
        mount_table.check_mountpoint(mountpoint)
        smb = smb_settings.smb_settings(source, options, warn)
        connect = functools.partial(browse.open_backend, smb)
    else:
        from smbfuse.backends import ninep
        from smbfuse.cli.ninep_settings import ninep_settings

        shown = arguments.source
        connect = functools.partial(ninep.open_backend, ninep_settings(shown, options, warn))
        mount_table.check_mountpoint(mountpoint)
    kernel = settings.kernel_settings(program, shown, mountpoint, options)
    vfs = settings.vfs_settings(options)
    return daemon.run(kernel, vfs, connect, arguments.foreground, arguments.trace)
