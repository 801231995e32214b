"""Unicode spellings on every server; forbidden characters, wildcards and case on SMB."""

import contextlib
import errno
import os

import pytest

from tests.support.checks import contents, fails_with, sh

COMPOSED, DECOMPOSED = "caf\u00e9", "cafe\u0301"
TWINS = [one + two for one in ("\u30d4", "\u30d2\u309a") for two in ("\u30d7", "\u30d5\u309a")]
everywhere = pytest.mark.on("samba", "smb1", "diod", "drawterm")
on_smb = pytest.mark.on("samba", "smb1")


@everywhere
def test_any_spelling_finds_the_file_at_every_level_and_makes_no_twin(place, top):
    (place.disk / DECOMPOSED).mkdir()
    (place.disk / DECOMPOSED / DECOMPOSED).write_text("mac")
    path = top / COMPOSED / COMPOSED
    assert path.read_text() == "mac"
    path.write_text("written")
    (top / COMPOSED / "new").write_text("renamed")
    (top / COMPOSED / "new").rename(path)
    assert os.listdir(top) == os.listdir(top / COMPOSED) == [DECOMPOSED]
    assert (place.disk / DECOMPOSED / DECOMPOSED).read_text() == "renamed"
    path.unlink()
    assert not (top / DECOMPOSED / DECOMPOSED).exists()


@everywhere
@pytest.mark.parametrize("options", [(), ("normalize=nfc",), ("normalize=nfd",)])
def test_twins_are_all_listed_and_each_opens_its_own(place, options):
    for name in TWINS:
        (place.disk / name).write_text(name)
    top = place.through(*options)
    assert sorted(os.listdir(top)) == sorted(TWINS)
    assert [(top / name).read_text() for name in TWINS] == TWINS


@pytest.mark.on("samba", "diod")
@pytest.mark.parametrize(
    ("form", "wanted", "other"), [("nfc", COMPOSED, DECOMPOSED), ("nfd", DECOMPOSED, COMPOSED)]
)
def test_normalize_lists_and_creates_in_one_form_but_spares_macos_ranges(
    place, form, wanted, other
):
    spared = "\u2126\uf900\U0002f800"
    (place.disk / f"old{other}{spared}").touch()
    top = place.through(f"normalize={form}")
    (top / f"new{other}{spared}").touch()
    assert sorted(os.listdir(top)) == [f"new{wanted}{spared}", f"old{wanted}{spared}"]
    assert (place.disk / f"new{wanted}{spared}").exists()


@pytest.mark.on("samba", "diod")
def test_normalize_none_is_exact(place):
    (place.disk / DECOMPOSED).touch()
    assert not (place.through("normalize=none") / COMPOSED).exists()


@pytest.mark.on("diod")
def test_bytes_that_are_not_utf8_round_trip(place):
    name = os.fsdecode(b"latin\xe9\xff")
    (place.path / name).write_text("x")
    assert os.listdir(place.disk) == os.listdir(place.through(copy=1)) == [name]


@on_smb
def test_forbidden_characters_are_stored_as_macos_stores_them(place):
    stored = {
        'a"*:<>?\\|\x01': "a\uf020\uf021\uf022\uf023\uf024\uf025\uf026\uf027\uf001",
        "dot.": "dot\uf029",
        "space ": "space\uf028",
    }
    for name in stored:
        (place.path / name).write_text(name)
    assert sorted(os.listdir(place.disk)) == sorted(stored.values())
    assert {path.name: path.read_text() for path in place.through(copy=1).iterdir()} == {
        name: name for name in stored
    }


@on_smb
def test_no_name_is_a_wildcard_or_a_stream(place, top):
    sh("echo kept > star; touch 'st*r' 'star:stream'; rm 'st*r'", top)
    for name in ("st*r", "st?r", "sta>", "<", "star::$DATA"):
        with fails_with(errno.ENOENT):
            os.unlink(place.through(copy=1) / name)
    assert sorted(os.listdir(top)) == ["star", "star:stream"]


@on_smb
@pytest.mark.needs("no posix")
def test_case(place, top):
    sh("echo kept > readme; echo other > a; mv a A", top)
    assert not (top / "README").exists()
    assert (place.through("nocase") / "README").read_text() == "kept\n"
    for action in (
        (top / "README").touch,
        (top / "README").mkdir,
        lambda: (top / "A").rename(top / "README"),
    ):
        with fails_with(errno.EEXIST):
            action()
    assert sh("LC_ALL=C ls; cat readme", place.disk).split() == ["A", "readme", "kept"]


@on_smb
def test_a_name_is_stored_as_given_after_a_rename_changed_its_case(place):
    top = place.through("actimeo=60")
    sh("touch É; sync É; ls; mv É é; rm é; touch é", top)
    assert os.listdir(place.disk) == ["é"]


@on_smb
@pytest.mark.parametrize("first", ["true", "ls"], ids=["looked up", "listed"])
@pytest.mark.needs("no posix")
@pytest.mark.needs("actimeo=0")
def test_a_symlink_on_the_servers_disk_is_what_it_leads_to(place, first):
    sh("mkdir d; echo x > d/f; ln -s d folder; ln -s $PWD/d/f file; ln -s no dangling", place.disk)
    top = place.through("actimeo=0") if first == "true" else place.path
    sh(first, top)
    if place.kind.startswith("ksmbd"):
        # It follows no link, for any client.
        with fails_with(errno.EACCES):
            (top / "file").read_text()
        return
    assert sh("stat -c %F folder file; cat file", top) == "directory\nregular file\nx\n"
    assert not os.path.lexists(top / "dangling")
    os.utime(top / "file", (10**9, 10**9))
    sh("chmod a-w file; chmod u+w file", top)
    assert (place.disk / "d/f").stat().st_mtime == 10**9


@on_smb
@pytest.mark.needs("no posix")
def test_symlinks_are_minshall_french_files(place):
    (place.path / "link").symlink_to("target")
    data = (place.disk / "link").read_bytes()
    assert data == b"XSym\n0006\n42aefbae01d2dfd981f7da7d823d689e\ntarget\n".ljust(1067)
    assert (place.through("nomfsymlinks") / "link").read_bytes() == data


@on_smb
@pytest.mark.parametrize("make", ["mv b A", "rm b; touch A", "rm b; mkdir A", "ln b A; rm b"])
@pytest.mark.needs("no posix")
@pytest.mark.needs("sole opener")
def test_a_new_name_does_not_take_the_case_of_a_removed_file(place, top, make):
    sh("touch a b", top)
    with fails_with(errno.EEXIST):
        (top / "A").write_text("")
    sh(f"rm a; {make}", top)
    assert os.listdir(place.disk) == ["A"]


@on_smb
@pytest.mark.parametrize("listed", [False, True], ids=["looked up", "listed"])
@pytest.mark.parametrize(
    ("stored", "other"),
    [("\xe9", "\xc9"), ("\xe9", "E\u0301"), ("stra\xdfe", "strasse"), ("\u212a", "k")],
    ids=["accent", "decomposed", "sharp s", "kelvin"],
)
def test_a_name_that_the_server_takes_for_another_spares_that_file(place, stored, other, listed):
    """Whether it does differs from server to server, and between its opens and its searches."""
    (place.disk / stored).write_text("kept")
    (place.disk / "draft").write_text("new")
    top = place.path
    if listed:
        os.listdir(top)
    assert not (top / other).exists()
    outcomes = []
    for make in (
        lambda: (top / other).write_text("new"),
        lambda: (top / "draft").rename(top / other),
    ):
        with contextlib.suppress(FileExistsError):
            make()
        outcomes.append((place.disk / other).exists())
        assert (place.disk / stored).read_text() == "kept"
    assert outcomes[0] == outcomes[1]


@on_smb
@pytest.mark.parametrize("options", [(), ("nomapposix",)])
@pytest.mark.needs("actimeo=0")
def test_a_name_that_samba_lists_by_an_alias_keeps_working(place, options):
    names = ["aux.c", "NUL.tar.gz", "com1.h", "Prn.x", *(["dot.", "space "] if options else [])]
    (place.disk / "LETTER~1.DOC").write_text("LETTER~1.DOC")
    for name in names:
        (place.through(*options) / name).write_text(name)
    (place.through(*options) / "aux.d").mkdir()
    assert sorted(os.listdir(place.disk)) == sorted([*names, "aux.d", "LETTER~1.DOC"])
    top = place.through("actimeo=0", *options)
    assert [(top / name).read_text() for name in names] == names
    assert contents(top) == contents(place.disk)
