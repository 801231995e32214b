"""Checks the cryptography of Plan 9 logins against values computed by drawterm's libauthsrv."""

import pytest

from ninep import AuthError
from ninep.auth import des, pak, tickets

XA = (
    "56d451780b2dd4bac53bc12f4c3f0b4efff0241072ddab671911b814"
    "c02405e88c49bc52dc8a77ea48d73dc42d195740db2fa90498613fdf"
)
YB = (
    "5fcf7d4bd38705d2d7fd69e73f4cd1babea7dbb28caccf78c50cd477"
    "ed1473d6addace62f97c054eaaf6f6488d5ae63242e2007823d59393"
)


@pytest.mark.parametrize(
    ("password", "des_key", "aes_key"),
    [
        ("", "00100804028140", "127c5d44df23346fca036283e8c6dba0"),
        ("correct horse battery", "9eced0c1df935d", "e19048be44037a0877c86200bf3004cc"),
    ],
)
def test_keys_from_passwords(password, des_key, aes_key):
    assert des.key_from(password.encode()).hex() == des_key
    assert pak.key_from(password.encode()).hex() == aes_key


def test_a_p9sk1_authenticator():
    shared, challenge = bytes.fromhex("6855b5c2b40b54"), bytes.fromhex("77f906b94309dc84")
    sealed = tickets.DesForm().seal(tickets.CLIENT_AUTHENTICATOR, shared, challenge + bytes(4))
    assert sealed.hex() == "279a6e61b3dd90ce82500e87c8"


def test_the_key_exchange():
    exchange = pak.KeyExchange(b"glenda", pak.key_from(b"a"), scalar=int(XA, 16))
    assert exchange.public.hex().startswith("7833011a0ef7aa76b0d2fcb3ef91fd89")
    assert exchange.finish(bytes.fromhex(YB)).hex().startswith("1bb81f1851983756ba427c7875f24d1a")
    for no_point in (bytes(56), b"\xff" * 56):
        with pytest.raises(AuthError):
            exchange.finish(no_point)
