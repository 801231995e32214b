"""What the commands say about themselves: --help, the man pages and bash completion."""

import re
import shlex
import subprocess

import pytest

from smbfuse.cli import arguments, manual, options
from smbfuse.cli.option_table import OPTIONS
from tests.cli.support import succeed
from tests.support.mounts import command

PROGRAMS = ["smbfuse", "9pmount"]
SUBCOMMANDS = [
    *(f"smbfuse {name}" for name in ("browse", "status", "sync", "migrate", "install-helpers")),
    "9pmount status",
    "9pmount sync",
]


def help_of(name):
    program, *words = name.split()
    return succeed(command(program), *words, "--help")


def man_sections(program):
    page = succeed("man", "--warnings", "-l", "-", input=manual.man_page(program))
    _, *parts = re.split(r"^([A-Z][A-Z ]+)\n", page, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def checked_examples(name, text):
    """Return the lines of `text` that run the command `name`, each of which must parse."""
    found = re.findall(rf"^ +(?:sudo )?({name}(?: .*)?)$", text, re.MULTILINE)
    for program, *words in map(shlex.split, found):
        if words[0] in arguments.SUBCOMMANDS[program]:
            arguments.subcommand_parser(program, words[0]).parse_args(words[1:])
        else:
            options.parse(program, arguments.mount_parser(program).parse_args(words).options)
    return found


def completions(program, typed):
    words = [program, *typed.split(" ")]
    line = " ".join(words)
    script = f"""{manual.completion(program)}
        COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)} COMP_CWORD={len(words) - 1}
        COMP_WORDS=({shlex.join(words)}); _{program}; echo "${{COMPREPLY[@]}}" """
    return set(subprocess.check_output(["bash", "-c", script], text=True).split())


@pytest.mark.parametrize("name", PROGRAMS + SUBCOMMANDS)
def test_help_has_two_or_three_examples(name):
    text = help_of(name)
    assert text.startswith(f"usage: {name} ")
    examples = text.partition("\nexamples:\n")[2].partition("\n\n")[0]
    assert len(checked_examples(name, examples)) in (2, 3)


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_man_page_opens_with_what_the_command_does(program):
    assert man_sections(program)["DESCRIPTION"].split()[:2] == [program, "mounts"]


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_man_page_has_examples(program):
    examples = man_sections(program)["EXAMPLES"]
    assert len(checked_examples(program, examples)) >= 3
    ((kind, text),) = re.findall(r"^ +\S+ /\S+ (\S+) (\S+) 0 0$", examples, re.MULTILINE)
    options.parse(kind, [text])


@pytest.mark.parametrize("program", PROGRAMS)
def test_an_option_whose_value_is_optional_completes_with_and_without_it(program):
    names = [name for each in OPTIONS[program] if each.is_optional for name in each.names]
    assert "notify" in names
    for name in names:
        assert completions(program, f"-o ro,{name[:-1]}") >= {f"ro,{name}", f"ro,{name}="}


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_a_subcommand_and_all_its_flags_complete(name):
    program, subcommand = name.split()
    assert subcommand in completions(program, "")
    flags = re.findall(r"\[(-[-a-z]+)", help_of(name).partition("\n\n")[0])
    assert completions(program, f"{subcommand} -") >= set(flags) - {"-h"}
