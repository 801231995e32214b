"""Options, sources and credentials, as people write them."""

import codecs
import subprocess
from pathlib import Path

import pytest

from smbfuse.backends.settings import Login
from smbfuse.cli import manual, options, sources
from smbfuse.cli.errors import UsageError
from smbfuse.cli.ninep_settings import ninep_settings
from smbfuse.cli.settings import kernel_settings, vfs_settings
from smbfuse.cli.smb_settings import smb_settings

PASSWORD = " a,b%c=d#é "
CLEAN = f"username=me\npassword={PASSWORD}\ndomain=HOME\n"


def settings(text, source="//h/s", warn=print):
    return smb_settings(sources.parse(source), options.parse("smbfuse", [text]), warn)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        f"# mine\n\n ; too\n USER = HOME\\me \nPass={PASSWORD}".encode(),
        f"user=other\npass=x\n[H]\n{CLEAN}".encode(),
    ],
)
def test_every_form_of_a_credentials_file_gives_the_same_login(tmp_path, data):
    (tmp_path / "c").write_bytes(data)
    warnings = []
    found = settings(f"credentials={tmp_path}/c", warn=warnings.append)
    assert found.login == Login("me", PASSWORD, "HOME")
    assert "ends with a space" in warnings[-1]


def test_smbclients_form_and_the_warning_for_a_readable_file(tmp_path):
    (tmp_path / "c").write_text("username = me\npassword = two words \n")
    for mode, count in ((0o600, 0), (0o644, 1)):
        (tmp_path / "c").chmod(mode)
        warnings = []
        assert settings(f"cred={tmp_path}/c", warn=warnings.append).login == Login(
            "me", "two words"
        )
        assert len(warnings) == count


def from_file(tmp_path, text, source="//h/s"):
    """The settings, and the warnings."""
    (tmp_path / "c").touch(0o600)
    (tmp_path / "c").write_bytes(text if isinstance(text, bytes) else text.encode())
    warnings = []
    return settings(f"cred={tmp_path}/c", source, warnings.append), warnings


def test_a_bad_line_is_named_but_not_quoted(tmp_path):
    found, warnings = from_file(tmp_path, "user=me\nsecret\npass=x\nvers=secret\n")
    assert found.login == Login("me", "x")
    assert [each.split(", ")[1][:6] for each in warnings] == ["line 2", "line 4"]
    with pytest.raises(UsageError, match="line 2") as caught:
        from_file(tmp_path, b"user=me\npass=secr\xe9t\n")
    assert "secr" not in f"{caught.value} {warnings}"


@pytest.mark.parametrize(
    "heading", ["credentials", "Default", "smb-credentials", "My login", "cifs"]
)
def test_a_lone_title_is_passed_over_but_not_in_the_neighborhood(tmp_path, heading):
    text = f"[{heading}]\nuser=me\npass=x\n"
    found, warnings = from_file(tmp_path, text)
    assert (found.login, warnings) == (Login("me", "x"), [])
    found, _ = from_file(tmp_path, text, "//")
    assert found.login == Login(guest=True) and set(found.host_logins) == {heading.lower()}


@pytest.mark.parametrize(
    "before",
    [
        "[attic]", "[credentials.example.com]", "[::1]", "[attic] # mine", "[attic", "[samba]",
        "[a]\n[default]", "[//attic/share]", "[attic cellar]", "[credential-srv]", "[*.example]",
    ],
)  # fmt: skip
def test_another_hosts_password_is_not_used(tmp_path, monkeypatch, before):
    monkeypatch.setenv("PASSWD", "mine")
    found, warnings = from_file(tmp_path, f"{before}\nuser=me\npass=x\n")
    assert found.login.password == "mine" and "no login for h" in warnings[-1]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('"me"', "me"), ("'me'", "me"), ("\u201cme\u201d", "me"), ("me # mine", "me"),
        ("me\t; mine", "me"), ('"me" # "mine"', "me"), ('"me #2"', "me #2"), ("me#2", "me#2"),
        ("o'neil", "o'neil"), ("two words", "two words"),
    ],
)  # fmt: skip
def test_quotes_and_remarks_stay_only_in_a_password(tmp_path, written, meant):
    found, _ = from_file(tmp_path, f"user={written}\ndomain={written}\npassword={written}\n")
    assert found.login == Login(meant, written, meant)
    assert bool(found.login.suspicion) == (written != meant)


@pytest.mark.parametrize(
    "text", ["user=me,pass=a,,b,ro", 'password="a,b",user=me', "user=HOME/me%a,password=a,,b"]
)
def test_commas_in_a_password(text):
    assert settings(text).login.password == "a,b"


def test_passwords_from_the_environment(tmp_path, monkeypatch):
    (tmp_path / "p").write_text("filed\r\n")
    monkeypatch.setenv("PASSWD_FILE", str(tmp_path / "p"))
    assert settings("user=me").login.password == "filed"
    with (tmp_path / "p").open() as file:
        monkeypatch.delenv("PASSWD_FILE")
        monkeypatch.setenv("PASSWD_FD", str(file.fileno()))
        assert settings("user=me").login.password == "filed"
    monkeypatch.setenv("PASSWD", "given")
    assert settings("user=me").login.password == "given"


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("//h:4455/s/a/b/", ("h", 4455, "s", ("a", "b"), {})),
        ("\\\\h\\my share\\a", ("h", None, "my share", ("a",), {})),
        ("//[::1]:4455/s", ("::1", 4455, "s", (), {})),
        ("//fe80::1%eth0/s", ("fe80::1%eth0", None, "s", (), {})),
        ("smb://D;me@h/my%20s", ("h", None, "my s", (), {"domain": "D", "username": "me"})),
        ("smb://me:p/@w@h/s", ("h", None, "s", (), {"username": "me", "password": "p/@w"})),
        ("smb://h:4455/s/a@b", ("h", 4455, "s", ("a@b",), {})),
        ("//", ("", None, "", (), {})),
    ],
)
def test_sources(text, wanted):
    found = sources.parse(text)
    assert (found.host, found.port, found.share, found.prefix, found.login) == wanted
    assert found.shown == text.replace(":p/@w", "")


@pytest.mark.parametrize(
    ("program", "text", "words"),
    [
        ("smbfuse", "credentails=x", "did you mean credentials"),
        ("smbfuse", "sael", "did you mean seal"),
        ("smbfuse", "passwd=x", "did you mean password"),
        ("smbfuse", "flavour=sweet", "--help lists them"),
        ("smbfuse", "noseal", "--help lists them"),
        ("smbfuse", "nocache", "--help lists them"),
        ("smbfuse", "retrans", "needs a value"),
        ("smbfuse", 'context="a:b:c,allow_other"', "an SELinux label"),
        ("9pmount", "cache=0x40", "v9fs's bits"),
        ("smbfs", "cifsacl", "cifsacl is not supported"),
        ("smbfuse", "multiuser", "multiuser is not supported"),
        ("9pmount", "trans=virtio", "trans=virtio is not supported"),
        ("smbfuse", "vers=4", "expected one of"),
        ("smbfuse", "actimeo=nan", "number of seconds"),
        ("smbfuse", "seal=no", "takes no value"),
        ("smbfuse", "uid", "needs a value"),
        (
            "smbfuse",
            "pass=top,secret",
            "^unknown option after the password; if the password holds a comma",
        ),
    ],
)
def test_bad_options(program, text, words):
    with pytest.raises(UsageError, match=words):
        options.parse(program, [text])


def test_a_cifs_line():
    text = (
        "rw,user,_netdev,nofail,x-systemd.automount,comment=x,relatime,vers=3.02,sec=ntlmsspi,guest,"
        "uid=nobody,forceuid,gid=7,file_mode=0640,dir_mode=750,iocharset=utf8,nounix,serverino,"
        "cache=loose,actimeo=5,acdirmax=2,hard,prefixpath=a/b,max_channels=3,dev,suid,"
        "snapshot=@GMT-1970.01.01-00.00.00"
    )
    smb, parsed = settings(text), options.parse("smbfuse", [text])
    vfs, kernel = vfs_settings(parsed), kernel_settings("smbfuse", "//h/s", "/m", parsed)
    assert (smb.dialects, smb.require_signing, smb.prefix) == ((0x0302,), True, ("a", "b"))
    assert (smb.link.hard, smb.max_channels, smb.snapshot) == (True, 3, 116444736 * 10**9)
    assert (vfs.uid, vfs.gid, vfs.file_mode, vfs.dir_mode) == (65534, 7, 0o640, 0o750)
    assert (vfs.cache, vfs.file_timeout, vfs.dir_timeout) == ("loose", 5, 2)
    assert (kernel.allow_other, kernel.enforce_modes, kernel.flags) == (True, True, {"ro"})


def test_a_v9fs_line():
    text = "trans=tcp,port=5640,version=9p2000.L,msize=65536,uname=me,"
    text += "aname=/x,access=user,cache=fscache"
    parsed = options.parse("9pmount", [text])
    found = ninep_settings("192.0.2.1", parsed, print)
    assert (str(found.address), found.version, found.msize) == (
        "tcp!192.0.2.1!5640",
        "9P2000.L",
        65536,
    )
    assert (found.uname, found.aname, vfs_settings(parsed).cache) == ("me", "/x", "loose")


@pytest.mark.parametrize(
    ("text", "cache"),
    [
        ("mmap", "strict"), ("loose", "loose"), ("cache=0", "none"), ("cache=0x5", "strict"),
        ("cache=f", "loose"), ("cache=8f", "loose"), ("cache=15", "loose"), ("cache=0b1", "strict"),
        ("directio", "none"),
    ],
)  # fmt: skip
def test_the_cache_modes_of_v9fs(text, cache):
    assert vfs_settings(options.parse("9pmount", [text])).cache == cache


def test_a_label_goes_to_the_kernel_only_under_selinux(monkeypatch):
    parsed = options.parse("smbfs", ['context="u:r:t:s0:c1,c2",seclabel'])
    for is_on in (False, True):
        monkeypatch.setattr("os.path.exists", lambda _, is_on=is_on: is_on)
        labels = kernel_settings("smbfs", "//h/s", "/m", parsed).labels
        assert labels == ({"context": "u:r:t:s0:c1,c2"} if is_on else {})


def test_the_manual_is_current():
    page = Path(__file__).parents[2] / "docs/reference/options.md"
    assert page.read_text() == manual.options_page()


@pytest.mark.parametrize("program", ["smbfuse", "9pmount"])
def test_the_man_page_renders_and_completion_completes(program):
    page = subprocess.run(
        ["man", "--warnings", "-l", "-"],
        input=manual.man_page(program),
        capture_output=True,
        text=True,
    )
    assert (page.stderr, "actimeo=SECONDS" in page.stdout) == ("", True)
    typed = "COMP_LINE='x -o ro,acti' COMP_POINT=12 COMP_WORDS=(x -o ro,acti) COMP_CWORD=2"
    script = f"{manual.completion(program)}\n{typed}; _{program}; echo ${{COMPREPLY[@]}}"
    assert subprocess.check_output(["bash", "-c", script]) == b"ro,actimeo=\n"
