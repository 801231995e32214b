"""--help, the man pages, bash completion and the options page, all made from the option table.

`python -m smbfuse.cli.manual > docs/reference/options.md` brings the manual up to date.
"""

import textwrap
from collections.abc import Iterable

from smbfuse.cli.arguments import SUBCOMMANDS, mount_parser
from smbfuse.cli.foreign_options import DISPENSABLE, IGNORED, REFUSED, WARNED
from smbfuse.cli.option_table import NINEP, OPTIONS, SMB, Option

_EXIT_CODES = "0 once the mount is usable, 1 for wrong usage, 32 if the mount failed."
_ENVIRONMENT = (
    "Without a password in the options or the credentials file, it is taken from PASSWD, from the "
    "descriptor in PASSWD_FD or the file in PASSWD_FILE, or asked for on the terminal."
)
_UNMOUNTING = "fusermount3 -u MOUNTPOINT, umount and SIGTERM flush, log off and end the daemon."
_SMBFS = (
    "The fstab type smbfs takes the options of cifs, and waits for the network as cifs does. "
    "Mounted by root, it lets other users in by the modes shown."
)
_DISPENSABLE = f"The type smbfs only warns of {', '.join(DISPENSABLE)}."
HELPER_PAGE = ".so man1/smbfuse.1\n"


def _forms(option: Option) -> list[str]:
    if option.read is None:
        return list(option.names)
    if option.is_optional:
        return [f"{option.names[0]}[={option.value_name}]"]
    return [f"{option.names[0]}={option.value_name}", *(f"{name}=" for name in option.names[1:])]


def _ignored(program: str) -> str:
    return ", ".join((*IGNORED[program], "x-*", "comment="))


def help_text(program: str) -> str:
    lines = [mount_parser(program).format_help()]
    if program == SMB:
        lines += ["other commands, each with its own --help:"]
        lines += [f"  smbfuse {name:<17}{text}" for name, text in SUBCOMMANDS.items()] + [""]
    lines.append("mount options:")
    for option in OPTIONS[program]:
        lines.append(f"  {', '.join(_forms(option))}")
        lines += textwrap.wrap(option.help, 80, initial_indent=" " * 8, subsequent_indent=" " * 8)
    return "\n".join([*lines, "", *textwrap.wrap(f"{_ENVIRONMENT} Exit status: {_EXIT_CODES}", 80)])


def _roff(text: str) -> str:
    return "\\&" + text.replace("\\", "\\e").replace("-", "\\-")


def _tagged(pairs: Iterable[tuple[str, str]]) -> list[str]:
    return [f".TP\n\\fB{_roff(tag)}\\fP\n{_roff(text)}" for tag, text in pairs]


def man_page(program: str) -> str:
    parser = mount_parser(program)
    usage = " ".join(parser.format_usage().split()[1:])
    arguments = [
        (" ".join(action.option_strings) or str(action.metavar), action.help or "")
        for action in parser._actions
    ]
    commands = [
        (f"smbfuse {name}", f"{text}; see its --help") for name, text in SUBCOMMANDS.items()
    ]
    summary = (parser.description or "").removesuffix(".").replace("Mounts", "mount")
    lines = [
        f".TH {program.upper()} 1\n.ad l\n.SH NAME\n{program} \\- {summary}",
        f".SH SYNOPSIS\n{_roff(usage)}\n.SH DESCRIPTION\n{_roff(_UNMOUNTING)}",
        *_tagged(arguments),
        *([f".PP\n{_roff(_SMBFS)} {_DISPENSABLE}"] if program == SMB else []),
        ".SH COMMANDS",
        *_tagged(commands if program == SMB else commands[1:]),
        ".SH MOUNT OPTIONS",
        *_tagged((", ".join(_forms(option)), option.help) for option in OPTIONS[program]),
        f".PP\nAccepted, with nothing to do: {_roff(_ignored(program))}.",
        f".PP\nAccepted, with a warning: {_roff(', '.join(WARNED[program]))}.",
        f".PP\nRefused: {_roff(', '.join(REFUSED[program]))}.",
        f".SH ENVIRONMENT\n{_roff(_ENVIRONMENT)}\n.SH EXIT STATUS\n{_roff(_EXIT_CODES)}",
        f".SH SEE ALSO\n{NINEP if program == SMB else SMB}(1), fstab(5), fusermount3(1)",
    ]
    return "\n".join(lines) + "\n"


def completion(program: str) -> str:
    options = " ".join(
        name + "=" * bool(each.read) for each in OPTIONS[program] for name in each.names
    )
    flags = " ".join(
        flag for action in mount_parser(program)._actions for flag in action.option_strings
    )
    commands = " ".join(SUBCOMMANDS) if program == SMB else ""
    return f"""_{program}() {{
    local line=${{COMP_LINE:0:COMP_POINT}} word=${{COMP_WORDS[COMP_CWORD]}} flags='{flags}'
    COMPREPLY=()
    case ${{COMP_WORDS[1]}} in
        browse) flags='-o --json --elect --snapshots' ;;
        status) flags='--json --watch' ;;
        sync) flags='--save' ;;
        migrate) flags='--write' ;;
        install-helpers) flags='--undo' ;;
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
    return f"## {title}\n\n| Option | Meaning (default) |\n|---|---|\n{body}"


def _by_reason(reasons: dict[str, str]) -> list[str]:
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
