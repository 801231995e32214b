"""Arithmetic on the elliptic curve Ed448-Goldilocks, for the key exchange of Plan 9's dp9ik login.

The curve is x^2 + y^2 = 1 + d x^2 y^2 modulo P, and points travel in the Decaf encoding of the 2015
paper. That differs from Ed448, X448 and decaf448 in the base point, the byte order and the sign
rule, so no common library can be used. Python's integers are not constant-time, and neither is
this.

The results must match 9front's bit for bit, including which square root is taken.
tests/ninep/test_known_answers.py checks that against values from Plan 9's own code.
"""

P = 2**448 - 2**224 - 1
SIZE = 56
_D = -39081
_NON_SQUARE = 7

# Extended coordinates (X, Y, Z, T), where x = X/Z, y = Y/Z and T = XY/Z.
Point = tuple[int, int, int, int]

_NEUTRAL: Point = (0, 1, 1, 0)
_BASE_X = int(
    "1178121612634369467372824843433100646651805353570163734168790821479394042778"
    "09514858788439644911793978499419995990477371552926308078495"
)
BASE: Point = (_BASE_X, 19, 1, 19 * _BASE_X % P)


def _is_high(value: int) -> bool:
    """Whether `value` counts as negative, which Decaf uses to choose between two roots."""
    return value % P > (P - 1) // 2


def _is_square(value: int) -> bool:
    return pow(value, (P - 1) // 2, P) == 1


def _inverse_root(square: int) -> int:
    return pow(pow(square, (P + 1) // 4, P), -1, P)


def _isr(value: int) -> int:
    """Return an inverse square root. Unlike `_inverse_root`, this is defined for any value."""
    return pow(value, (P - 3) // 4, P)


def add(one: Point, other: Point) -> Point:
    (x1, y1, z1, t1), (x2, y2, z2, t2) = one, other
    e, h = x1 * y2 + y1 * x2, y1 * y2 - x1 * x2
    f, g = z1 * z2 - _D * t1 * t2, z1 * z2 + _D * t1 * t2
    return e * f % P, g * h % P, f * g % P, e * h % P


def negate(point: Point) -> Point:
    x, y, z, t = point
    return -x % P, y, z, -t % P


def multiply(scalar: int, point: Point) -> Point:
    total = _NEUTRAL
    for bit in range(8 * SIZE):
        total = (total, add(total, point))[scalar >> bit & 1]
        point = add(point, point)
    return total


def encode(point: Point) -> bytes:
    x, y, z, t = point
    r = _isr((1 - _D) * (z + y) * (z - y))
    u = (1 - _D) * r
    if _is_high(-2 * u * z):
        r = -r
    s = u * (r * (z * x - _D * y * t) + y)
    return ((-s if _is_high(s) else s) % P).to_bytes(SIZE, "big")


def decode(data: bytes) -> Point | None:
    """Decode a point, or return None if `data` is invalid.

    The neutral point counts as invalid too, since no honest peer sends it.
    """
    s = int.from_bytes(data, "big")
    z = (1 + s * s) % P
    u = z * z - 4 * _D * s * s
    if s > (P - 1) // 2 or not _is_square(u * s * s):
        return None
    v = _inverse_root(u * s * s)
    w = (-v if _is_high(u * v) else v) * s * (2 - z)
    return 2 * s % P, w * z % P, z, 2 * s * w % P


def from_number(r0: int) -> Point:
    """Map a number to a point with Elligator 2. This is how a password's hash becomes a point."""
    r = _NON_SQUARE * r0 * r0
    n = (r + 1) * (1 - 2 * _D)
    product = n * (_D * r + 1 - _D) * (_D * r - r - _D) % P
    if not product:
        c, e = 1, 0
    elif _is_square(product):
        c, e = 1, _inverse_root(product)
    else:
        c, e = -1, _NON_SQUARE * r0 * _isr(_NON_SQUARE * product)
    s = c * n * e % P
    t = -c * n * (r - 1) * ((1 - 2 * _D) * e) ** 2 - 1
    return 2 * s * t % P, (1 - s**4) % P, (1 + s * s) * t % P, 2 * s * (1 - s * s) % P
