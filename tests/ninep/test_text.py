"""Parsing the addresses of 9P servers, and mapping their error texts to errno values."""

import errno

import pytest

from ninep import Address, ServerError, parse_address


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("tcp!fs!5640", "fs", 5640), ("/net/tcp!fs!9fs", "fs", 564), ("net!fs", "fs", 564),
        ("tcp!fe80::1!u9fs", "fe80::1", 564), ("fs", "fs", 564), ("fs:5640", "fs", 5640),
        ("[::1]:5640", "::1", 5640), ("::1", "::1", 564), ("unix!/tmp/a!b", "/tmp/a!b", None),
        ("./socket", "./socket", None),
    ],
)  # fmt: skip
def test_addresses(text, host, port):
    assert parse_address(text) == Address(host, port)


@pytest.mark.parametrize("text", ["", "tcp!", "il!fs!564", "tcp!fs!0", "tcp!fs!65536", "fs:http"])
def test_bad_addresses(text):
    with pytest.raises(ValueError, match=r"; use "):
        parse_address(text)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("file does not exist", errno.ENOENT),
        ("'not empty' does not exist", errno.ENOENT),
        ("Permission denied: '/tmp/not found'", errno.EACCES),
        ("/usr/is/a/directory: No such file or directory.", errno.ENOENT),
        ("create/wstat -- file exists", errno.EEXIST),
        ("remove -- directory not empty", errno.ENOTEMPTY),
        ("walk in non-directory", errno.ENOTDIR),
        ("phase error -- directory entry not allocated", errno.ENOENT),
        ("mounted directory forbids creation", errno.EACCES),
        ('{"class": "KeyError", "argv": [], "str": "\'file not found\'"}', errno.ENOENT),
        ("phase error -- cannot happen", errno.EIO),
        ("No such path", errno.ENOENT),
        ("file already in use", errno.EEXIST),
        ("device or object already in use", errno.EBUSY),
    ],
)
def test_error_texts_stand_in_for_a_useless_errno(text, code):
    assert ServerError(0xFFFFFFFF, text).errno == ServerError(errno.EIO, text).errno == code
