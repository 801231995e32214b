"""Generates --help, the man pages, bash completion and the manual's page of options.

All four are made from the option table and the argument parsers, so that they cannot disagree with
what the commands accept. The page of options is checked in, and a test fails if it is out of date.
To renew it, run:

    python -m smbfuse.cli.manual > docs/reference/options.md
"""

import textwrap
from collections.abc import Iterable

from smbfuse.cli.arguments import SUBCOMMANDS, Parser, mount_parser, subcommand_parser
from smbfuse.cli.examples import (
    FSTAB_LINES,
    MOUNT_EXAMPLES,
    MOUNTPOINTS,
    Example,
    subcommand_examples,
)
from smbfuse.cli.foreign_options import DISPENSABLE, IGNORED, REFUSED, WARNED
from smbfuse.cli.option_table import NINEP, OPTIONS, SMB, Option

# The paragraph with which each man page opens.
_PURPOSES = {
    SMB: "smbfuse mounts an SMB share, such as one on a NAS or a Samba server, on the folder "
    "MOUNTPOINT, where any program can then use its files. It can also mount all the shares of a "
    "server, or all the servers on the local network. It is built on FUSE and needs no root, and "
    "it takes most options of mount.cifs.",
    NINEP: "9pmount mounts a 9P file server, such as diod or a Plan 9 machine, on the folder "
    "MOUNTPOINT, where any program can then use its files. It speaks 9P2000, 9P2000.u and "
    "9P2000.L over TCP, TLS, a Unix socket, or the standard input and output of a command such as "
    "ssh. It is built on FUSE and needs no root, and it takes most options of the kernel's v9fs.",
}
_LIFE_CYCLE = (
    "The command returns once the mount is usable, and leaves a daemon that serves the mount and "
    "logs to syslog. To unmount, run fusermount3 -u MOUNTPOINT or umount, or send the daemon "
    "SIGTERM. The daemon then sends what it still holds, logs off and ends."
)
_HOST_OR_COMMAND = (
    "These are the same as smbfuse status and smbfuse sync. Since a host may have either name, "
    "the word is taken for an ADDRESS if a mount's flag is given, or if all that follows is a "
    "folder with no smbfuse or 9pmount mount on it. tcp!status and tcp!sync are always addresses."
)
_EXIT_CODES = "0 once the mount is usable, 1 for wrong usage, 32 if the mount failed."
_ENVIRONMENT = (
    "Without a password in the options or the credentials file, it is taken from PASSWD, from the "
    "descriptor in PASSWD_FD or the file in PASSWD_FILE, or asked for on the terminal."
)
_UNMOUNTING = (
    "To unmount, run `fusermount3 -u MOUNTPOINT` or `umount`, or send the daemon SIGTERM. It then "
    "sends what it still holds, logs off and ends."
)
_SMBFS = (
    "The fstab type smbfs takes the options of cifs, and waits for the network as cifs does. "
    "Mounted by root, it lets other users in by the modes shown."
)
_DISPENSABLE = f"The type smbfs only warns of {', '.join(DISPENSABLE)}."
# The man page of mount.smbfs only includes that of smbfuse.
HELPER_PAGE = ".so man1/smbfuse.1\n"


def _forms(option: Option) -> list[str]:
    """Return the ways to write the option, such as `port=PORT`, with the usual one first."""
    if option.read is None:
        return list(option.names)
    if option.is_optional:
        return [f"{option.names[0]}[={option.value_name}]"]
    return [f"{option.names[0]}={option.value_name}", *(f"{name}=" for name in option.names[1:])]


def _ignored(program: str) -> str:
    return ", ".join((*IGNORED[program], "x-*", "comment="))


def help_text(program: str) -> str:
    lines = [mount_parser(program).format_help()]
    lines += ["other commands, each with its own --help:"]
    lines += [f"  {program} {name:<17}{text}" for name, text in SUBCOMMANDS[program].items()] + [""]
    lines.append("mount options:")
    for option in OPTIONS[program]:
        lines.append(f"  {', '.join(_forms(option))}")
        lines += textwrap.wrap(option.help, 80, initial_indent=" " * 8, subsequent_indent=" " * 8)
    return "\n".join([*lines, "", *textwrap.wrap(f"{_ENVIRONMENT} Exit status: {_EXIT_CODES}", 80)])


def _roff(text: str) -> str:
    """Escape text for a man page, so that a command that is copied from the page still works."""
    escapes = {"\\": "\\e", "-": "\\-", "'": "\\(aq", "~": "\\(ti"}
    # The leading \& keeps a line that begins with a dot from being read as a request.
    return "\\&" + text.translate(str.maketrans(escapes))


def _tagged(pairs: Iterable[tuple[str, str]]) -> list[str]:
    return [f".TP\n\\fB{_roff(tag)}\\fP\n{_roff(text)}" for tag, text in pairs]


def _synopsis(parser: Parser) -> str:
    return " ".join(parser.format_usage().split()[1:]).replace(" [-h]", "")


def _man_examples(program: str) -> list[str]:
    examples = [
        *MOUNT_EXAMPLES[program],
        Example("Mount at boot, with this line in /etc/fstab", FSTAB_LINES[program]),
        *(subcommand_examples(program, name)[0] for name in ("status", "sync")),
        Example("Unmount", f"fusermount3 -u {MOUNTPOINTS[program]}"),
    ]
    return [
        f".PP\n{_roff(purpose)}:\n.RS 4\n.EX\n{_roff(line)}\n.EE\n.RE" for purpose, line in examples
    ]


def man_page(program: str) -> str:
    parser = mount_parser(program)
    arguments = [
        (" ".join(action.option_strings) or str(action.metavar), action.help or "")
        for action in parser._actions
    ]
    subparsers = [subcommand_parser(program, name) for name in SUBCOMMANDS[program]]
    summary = (parser.description or "").removesuffix(".").replace("Mounts", "mount")
    lines = [
        f".TH {program.upper()} 1\n.ad l\n.SH NAME\n{program} \\- {summary}",
        ".SH SYNOPSIS",
        "\n.br\n".join(_roff(_synopsis(each)) for each in (parser, *subparsers)),
        f".SH DESCRIPTION\n{_roff(_PURPOSES[program])}\n.PP\n{_roff(_LIFE_CYCLE)}",
        *_tagged(arguments),
        *([f".PP\n{_roff(_SMBFS)} {_DISPENSABLE}"] if program == SMB else []),
        ".SH EXAMPLES",
        *_man_examples(program),
        ".SH COMMANDS",
        *_tagged((each.prog, f"{each.description} See its --help.") for each in subparsers),
        *([f".PP\n{_roff(_HOST_OR_COMMAND)}"] if program == NINEP else []),
        ".SH MOUNT OPTIONS",
        *_tagged((", ".join(_forms(option)), option.help) for option in OPTIONS[program]),
        f".PP\nAccepted, with nothing to do: {_roff(_ignored(program))}.",
        f".PP\nAccepted, with a warning: {_roff(', '.join(WARNED[program]))}.",
        f".PP\nRefused: {_roff(', '.join(REFUSED[program]))}.",
        f".SH ENVIRONMENT\n{_roff(_ENVIRONMENT)}\n.SH EXIT STATUS\n{_roff(_EXIT_CODES)}",
        f".SH SEE ALSO\n{NINEP if program == SMB else SMB}(1), fstab(5), fusermount3(1)",
    ]
    return "\n".join(lines) + "\n"


def _flags(parser: Parser) -> str:
    flags = (flag for action in parser._actions for flag in action.option_strings)
    return " ".join(flag for flag in flags if flag not in ("-h", "--help"))


def _endings(option: Option) -> tuple[str, ...]:
    """Return what may directly follow the option's name: nothing, an equals sign, or either."""
    if option.is_optional:
        return "", "="
    return ("=",) if option.read else ("",)


def completion(program: str) -> str:
    """Return the bash completion script for `program`.

    Bash also splits words at `=` and `:`, so the option that is being typed after `-o` is taken
    from the whole line, and not from the current word.
    """
    options = " ".join(
        name + ending
        for each in OPTIONS[program]
        for name in each.names
        for ending in _endings(each)
    )
    flags = _flags(mount_parser(program))
    commands = " ".join(SUBCOMMANDS[program])
    cases = "\n".join(
        f"        {name}) flags='{_flags(subcommand_parser(program, name))}' ;;"
        for name in SUBCOMMANDS[program]
    )
    return f"""_{program}() {{
    local line=${{COMP_LINE:0:COMP_POINT}} word=${{COMP_WORDS[COMP_CWORD]}} flags='{flags}'
    COMPREPLY=()
    case ${{COMP_WORDS[1]}} in
{cases}
    esac
    if [[ $line =~ [[:space:]]-o[[:space:]]+([^[:space:]]*,)?([^[:space:],=]*)$ ]]; then
        local begun=${{BASH_REMATCH[2]}}
        COMPREPLY=($(compgen -P "${{word%"$begun"}}" -W '{options}' -- "$begun"))
        compopt -o nospace 2>/dev/null
    elif [[ $word == -* ]]; then
        COMPREPLY=($(compgen -W "$flags --help" -- "$word"))
    elif ((COMP_CWORD == 1)); then
        COMPREPLY=($(compgen -W '{commands}' -- "$word"))
    fi
}}
complete -o default -F _{program} {program}
"""


def _table(title: str, options: Iterable[Option]) -> str:
    rows = [
        (
            ", ".join(f"`{form}`" for form in _forms(option)).replace("|", "\\|"),
            option.help.replace("\\", "\\\\"),
        )
        for option in options
    ]
    body = "".join(f"| {forms} | {text} |\n" for forms, text in rows)
    return f"## {title}\n\n| Option | Meaning |\n|---|---|\n{body}"


def _by_reason(reasons: dict[str, str]) -> list[str]:
    """Return one table row for each reason, with all the options that share it."""
    return [
        f"| {', '.join(f'`{name}`' for name in reasons if reasons[name] == reason)} | {reason} |"
        for reason in dict.fromkeys(reasons.values())
    ]


def options_page() -> str:
    common = [option for option in OPTIONS[SMB] if option in OPTIONS[NINEP]]
    parts = [
        "# Options\n\n<!-- Made by `python -m smbfuse.cli.manual`; edit the option table. -->\n",
        "```\n"
        "smbfuse SOURCE MOUNTPOINT [-o OPTIONS] [-f] [-D]\n"
        "9pmount ADDRESS MOUNTPOINT [-a ANAME] [-o OPTIONS] [-f] [-D]\n"
        "```\n",
        "`-f` stays in the foreground; without it the daemon logs to syslog. `-D` logs each "
        "message on one line, without secrets or file data.\n",
        f"Exit status: {_EXIT_CODES} {_UNMOUNTING}\n",
        _table("Both commands", common),
        *(_table(each, (o for o in OPTIONS[each] if o not in common)) for each in (SMB, NINEP)),
        "## Accepted, with nothing to do\n",
        *(f"- {program}: `{_ignored(program)}`" for program in (SMB, NINEP)),
        "\n## Accepted, with a warning\n\n| Option | What happens |\n|---|---|",
        *_by_reason(WARNED[SMB] | WARNED[NINEP]),
        f"\n## Refused\n\n{_DISPENSABLE}\n\n| Option | Why, or what to do instead |\n|---|---|",
        *_by_reason(REFUSED[SMB] | REFUSED[NINEP]),
    ]
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    print(options_page(), end="")
