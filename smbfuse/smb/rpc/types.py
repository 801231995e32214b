"""What the remote calls return and raise."""

from typing import NamedTuple

MAX_ENTRIES = 100_000
ACCESS_DENIED = 5
MORE_DATA = 234

_KINDS = ("disk", "printer", "device", "ipc")


class RpcError(Exception):
    """A call was refused with `code`, or its reply makes no sense."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__("access denied" if code == ACCESS_DENIED else text)
        self.code = code


class Share(NamedTuple):
    name: str
    # MS-SRVS 2.2.2.4; the high bits are flags.
    type: int
    comment: str

    @property
    def kind(self) -> str:
        return _KINDS[self.type & 0xFF] if self.type & 0xFF < len(_KINDS) else "other"

    @property
    def hidden(self) -> bool:
        return self.name.endswith("$")
