"""Name mapping, Minshall-French links and the errno table."""

import contextlib
import errno

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smbfuse.backends.smb.common import mfsymlink
from smbfuse.backends.smb.common.errors import errno_of
from smbfuse.backends.smb.common.names import BadName, NameMap
from smbfuse.smb.header import from_wire, to_wire
from smbfuse.smb.status import Status
from tests.backends.smb.support import fails_with

AWKWARD = 'a. *?<>":|\\/\0\1é😀\uf021\uf028\uf029\uf02a\uf001\ud83d\ude00'


@pytest.mark.parametrize(
    ("scheme", "local", "remote"),
    [
        ("posix", b'"*:<>?\\|\1', "\uf020\uf021\uf022\uf023\uf024\uf025\uf026\uf027\uf001"),
        ("posix", b"a. b.", "a. b\uf029"),
        ("posix", b"a  ", "a \uf028"),
        ("chars", b"a:b*", "a\uf03ab\uf02a"),
        ("none", b"\xed\xa0\x80x", "\ud800x"),
    ],
)
def test_names_are_stored_as_other_clients_store_them(scheme, local, remote):
    assert NameMap(scheme).to_remote(local) == remote
    assert NameMap(scheme).to_local(remote + "\0\0") == local


@given(st.sampled_from(["posix", "chars", "none"]), st.lists(st.sampled_from(AWKWARD), max_size=4))
def test_a_name_is_refused_or_comes_back_the_same(scheme, characters):
    names = NameMap(scheme)
    local = b"".join(each.encode("utf-8", "surrogatepass") for each in characters)
    with contextlib.suppress(BadName):
        remote = names.to_remote(local)
        assert not set(remote) & set('*?<>":|\\/\0') and remote not in (".", "..")
        assert names.to_local(from_wire(to_wire(remote))) == local


def test_names_that_cannot_be_stored():
    for name, code in [
        (b"\xff", errno.EILSEQ),
        ("\uf021".encode(), errno.EINVAL),
        (("😀" * 128).encode(), errno.ENAMETOOLONG),
    ]:
        with fails_with(code):
            NameMap("posix").to_remote(name)


def test_symlink_files():
    content = mfsymlink.encode(b"a")
    assert content == b"XSym\n0001\n0cc175b9c0f1b6a831c399e269772661\na\n".ljust(1067)
    assert mfsymlink.decode(content) == b"a"
    assert mfsymlink.decode(content.replace(b"\na\n", b"\nb\n")) is None
    assert mfsymlink.decode(mfsymlink.encode(b"x" * 1024)) == b"x" * 1024
    with fails_with(errno.ENAMETOOLONG):
        mfsymlink.encode(b"x" * 1025)


def test_no_status_becomes_an_errno_that_the_kernel_acts_on():
    assert not {errno_of(status) for status in Status} & {errno.ENOSYS, errno.EINTR}
    assert errno_of(0xC0FFEE00) == errno.EIO
