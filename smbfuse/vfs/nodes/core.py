"""Bundles the services of this package, so that the layers above take one argument for them."""

from typing import NamedTuple

from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.identity import Identity
from smbfuse.vfs.nodes.rename_lock import RenameLock
from smbfuse.vfs.nodes.revalidation import Revalidator


class Nodes(NamedTuple):
    context: VfsContext
    rename_lock: RenameLock
    attributes: Attributes
    identity: Identity
    revalidator: Revalidator

    @classmethod
    def within(cls, context: VfsContext) -> "Nodes":
        rename_lock, attributes = RenameLock(context.table, context.shortage), Attributes(context)
        identity = Identity(context, rename_lock, attributes)
        return cls(
            context,
            rename_lock,
            attributes,
            identity,
            Revalidator(context, rename_lock, attributes, identity),
        )
