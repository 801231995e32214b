from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.settings import VfsSettings


def test_nocase_folds_as_servers_do():
    key = Spelling(VfsSettings(0, 0, ignore_case=True)).key
    assert key("E\u0301T\u00c9".encode()) == key("\u00e9t\u00e9".encode())
    assert key("stra\u00dfe".encode()) != key(b"STRASSE")


def test_surrogates_and_stray_bytes_pass_through_normalizing():
    spelling = Spelling(VfsSettings(0, 0, normalize="nfc"))
    assert spelling.normalized(b"\xed\xa0\x80e\xcc\x81\xff") == b"\xed\xa0\x80\xc3\xa9\xff"
