"""The result and the error that both ways of listing shares (srvsvc and RAP) have in common."""

from typing import NamedTuple

MAX_ENTRIES = 100_000
# These are Win32 error codes, not NTSTATUS values.
ACCESS_DENIED = 5
MORE_DATA = 234

_KINDS = ("disk", "printer", "device", "ipc")


class RpcError(Exception):
    """The server refused a call with `code`, or (with `code` None) sent a malformed reply."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__("access denied" if code == ACCESS_DENIED else text)
        self.code = code


class ListedShare(NamedTuple):
    name: str
    # The low byte is the kind of share, and the high bits are flags (MS-SRVS 2.2.2.4).
    type: int
    comment: str

    @property
    def kind(self) -> str:
        return _KINDS[self.type & 0xFF] if self.type & 0xFF < len(_KINDS) else "other"

    @property
    def hidden(self) -> bool:
        return self.name.endswith("$")
