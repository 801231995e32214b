"""The parts of this package, as those above it get them."""

from typing import NamedTuple

from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import Context
from smbfuse.vfs.nodes.identity import Identity
from smbfuse.vfs.nodes.places import Places
from smbfuse.vfs.nodes.vouching import Vouching


class Nodes(NamedTuple):
    context: Context
    places: Places
    attributes: Attributes
    identity: Identity
    vouching: Vouching

    @classmethod
    def within(cls, context: Context) -> "Nodes":
        places, attributes = Places(context.table), Attributes(context)
        identity = Identity(context, attributes)
        return cls(
            context, places, attributes, identity, Vouching(context, places, attributes, identity)
        )
