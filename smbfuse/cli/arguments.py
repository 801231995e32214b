"""The command lines of `smbfuse`, `9pmount` and their subcommands.

All parsers are defined here, and not beside the code that acts on them, so that the man pages and
bash completion can be generated from the same definitions. The contents of `-o` are parsed later,
by options.py.
"""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from smbfuse.cli.errors import UsageError
from smbfuse.cli.examples import MOUNT_EXAMPLES, Example, subcommand_examples
from smbfuse.cli.option_table import NINEP, SMB
from smbfuse.cli.passwords import masked

_SUMMARIES = {
    "browse": "list servers, a server's shares, or a share's snapshots",
    "status": "show the state of mounts",
    "sync": "wait until the server has all changes of a writeback mount",
    "pending": "list the changes that wait, the refusals and the conflicts",
    "resolve": "settle a conflict or a refusal",
    "pin": "keep files or trees on this machine, for working offline",
    "unpin": "undo pin",
    "offline": "work offline by choice",
    "online": "undo offline",
    "info": "show a file's Windows path, owner, ACL and attributes",
    "versions": "list or restore the earlier versions of a file or a folder",
    "login": "store a password in the keyring, and hand it to running mounts",
    "cache": "show what the disk caches hold, or empty one",
    "migrate": "move an fstab's cifs and 9p lines over",
    "install-helpers": "set up fstab types, man pages and completion",
}
_ON_PATHS = {
    "pin": "Fetches files or whole trees, keeps them up to date, and never evicts them.",
    "unpin": "Lets pinned files be evicted again, like any others in the cache.",
}
_ON_MOUNT = {
    "offline": "Keeps a mount off the network until `smbfuse online`, or until it is unmounted.",
    "online": "Ends `smbfuse offline`. The mount then delivers the changes that wait.",
}
_CHOICES = {
    "mine": "keep your version under the name; try a refused change again",
    "theirs": "keep the server's version, and discard yours",
    "both": "keep the server's version, and yours beside it",
}
# For each program, the names of its subcommands and a summary of each.
SUBCOMMANDS = {SMB: _SUMMARIES, NINEP: {name: _SUMMARIES[name] for name in ("status", "sync")}}


class Parser(argparse.ArgumentParser):
    """An argument parser whose help has examples, and whose errors show no password."""

    def __init__(
        self, program: str, description: str, examples: Sequence[Example], add_help: bool = True
    ) -> None:
        super().__init__(program, description=description, add_help=add_help, allow_abbrev=False)
        self._examples = examples

    def format_help(self) -> str:
        examples = "".join(f"  {purpose}:\n    {line}\n" for purpose, line in self._examples)
        return f"{super().format_help()}\nexamples:\n{examples}"

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{masked(message)}; see {self.prog} --help")


def _add_options_argument(parser: Parser) -> None:
    parser.add_argument(
        "-o", dest="options", action="append", default=[], help="options, separated by commas"
    )


def mount_parser(program: str, as_helper: bool = False) -> Parser:
    """Build the parser for a mount's command line.

    With `as_helper`, the caller is mount(8). It passes flags of its own to a helper, and by -f it
    means "fake" instead of "foreground".
    """
    examples = MOUNT_EXAMPLES[program][:3]
    if program == SMB:
        parser = Parser(program, "Mounts an SMB share.", examples, add_help=False)
        forms = "//host[:port]/share[/folder], \\\\host\\share or smb://[domain;]user@host/share"
        parser.add_argument(
            "source", metavar="SOURCE", help=f"{forms}; //host is all its shares, // all hosts"
        )
    else:
        parser = Parser(program, "Mounts a 9P file server.", examples, add_help=False)
        forms = (
            "tcp!host!port, host, host:port; tls!host, rcpu!host; unix!path, a socket's path, "
            "ns!name; exec!command; or - for standard input and output"
        )
        parser.add_argument("source", metavar="ADDRESS", help=forms)
        parser.add_argument("-a", dest="aname", help="the tree to attach to")
    parser.add_argument("mountpoint", metavar="MOUNTPOINT", help="an existing folder")
    _add_options_argument(parser)
    parser.set_defaults(fake=False, sloppy=False, foreground=False, aname=None)
    if as_helper:
        for flag, meaning in (("-f", "fake"), ("-s", "sloppy"), ("-n", "quiet"), ("-v", "verbose")):
            parser.add_argument(flag, dest=meaning, action="store_true")
        parser.add_argument("-t", dest="type")
    else:
        parser.add_argument(
            "-f", dest="foreground", action="store_true", help="stay in the foreground"
        )
    parser.add_argument(
        "-D", dest="trace", action="store_true", help="log each message on one line"
    )
    return parser


def subcommand_parser(program: str, name: str) -> Parser:
    def described(description: str) -> Parser:
        return Parser(f"{program} {name}", description, subcommand_examples(program, name))

    if name == "browse":
        parser = described("Lists workgroups and servers, or the shares of //host.")
        parser.add_argument("source", nargs="?", default="//", metavar="//host[/share]")
        _add_options_argument(parser)
        parser.add_argument("--json", action="store_true", help="print JSON")
        parser.add_argument("--snapshots", action="store_true", help="list a share's old versions")
        parser.add_argument(
            "--elect", action="store_true", help="call one master browser election in workgroup="
        )
    elif name == "status":
        parser = described("Shows the state of your SMB and 9P mounts.")
        parser.add_argument("mountpoint", nargs="?", metavar="MOUNTPOINT", help="default: all")
        parser.add_argument("--json", action="store_true", help="print a JSON list")
        parser.add_argument("--watch", action="store_true", help="print it again every second")
        parser.add_argument(
            "--check", action="store_true", help="exit with 32 also if a journal needs attention"
        )
    elif name == "sync":
        parser = described("Waits until the server has all changes of your writeback mounts.")
        parser.add_argument(
            "mountpoint",
            nargs="?",
            metavar="MOUNTPOINT",
            help="or a journal that has no mount; default: all",
        )
        parser.add_argument(
            "--save",
            metavar="FOLDER",
            help="copy refused files there, and drop all refused changes",
        )
    elif name == "pending":
        parser = described(
            "Lists each change that waits for the server, each that was refused, and each conflict "
            "that is not settled. It needs neither a daemon nor a server."
        )
        parser.add_argument(
            "mountpoint", nargs="?", metavar="MOUNTPOINT", help="or a source; default: all"
        )
        parser.add_argument("--json", action="store_true", help="print a JSON list")
    elif name == "resolve":
        parser = described("Settles a conflict or a refusal, and says what it discards.")
        parser.add_argument("path", metavar="PATH", help="as `smbfuse pending` lists it")
        choices = parser.add_mutually_exclusive_group(required=True)
        for choice, meaning in _CHOICES.items():
            choices.add_argument(
                f"--{choice}", dest="choice", action="store_const", const=choice, help=meaning
            )
    elif name == "info":
        parser = described("Shows whose a file is, who may do what with it, and where it is kept.")
        parser.add_argument("path", metavar="PATH", help="a file or a folder in a mount")
        parser.add_argument("--json", action="store_true", help="print JSON")
    elif name == "versions":
        parser = described("Lists the earlier versions in the server's snapshots, or restores one.")
        parser.add_argument("path", metavar="PATH", help="in an SMB mount, even if deleted")
        parser.add_argument("--json", action="store_true", help="print JSON")
        parser.add_argument(
            "--restore", metavar="WHEN", help="copy back the last version up to this date or time"
        )
        parser.add_argument("--to", metavar="PATH", help="default: beside the present file")
    elif name == "login":
        parser = described(
            "Asks for a password, checks it, stores it in the keyring, and hands it to your "
            "running mounts of the host."
        )
        parser.add_argument("host", metavar="HOST", help="or USER@HOST, or a mount's source")
        _add_options_argument(parser)
        parser.add_argument("--forget", action="store_true", help="remove it from the keyring")
    elif name in _ON_PATHS:
        parser = described(_ON_PATHS[name])
        parser.add_argument("paths", nargs="+", metavar="PATH", help="a file or a folder")
    elif name in _ON_MOUNT:
        parser = described(_ON_MOUNT[name])
        parser.add_argument("mountpoint", metavar="MOUNTPOINT", help="mounted with offline")
    elif name == "cache":
        parser = described("Shows what your disk caches hold, whether or not they are mounted.")
        parser.add_argument(
            "mountpoint",
            nargs="?",
            metavar="MOUNTPOINT",
            help="or a cache's source or folder; default: all",
        )
        parser.add_argument("--json", action="store_true", help="print a JSON list")
        parser.add_argument("--clear", action="store_true", help="empty the cache that is named")
    elif name == "migrate":
        parser = described("Prints a diff that moves an fstab's cifs and TCP 9p lines to smbfuse.")
        parser.add_argument(
            "fstab", nargs="?", default="/etc/fstab", metavar="FSTAB", help="default: %(default)s"
        )
        parser.add_argument("--write", action="store_true", help="apply it, and keep a backup")
    else:
        parser = described(
            "Links the commands into /usr/local/bin and, for fstab, /sbin, installs their man "
            "pages and bash completion, and keeps updatedb off their mounts. Needs root."
        )
        parser.add_argument("--undo", action="store_true", help="remove all that it installed")
    return parser
