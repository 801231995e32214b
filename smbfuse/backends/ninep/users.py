"""Implements `access=user`, under which the server acts as each local user in turn.

A 9P server takes the user from the attach that a fid descends from. So each local user gets an
attach, and that user's walks start from its root. If the server refuses to attach a user, the
requests go through the mount's own attach, and a warning is logged once.
"""

import logging
import os
from contextvars import ContextVar

import trio

import ninep
from ninep.fids import Fid
from ninep.records import NONE32
from ninep.session import Session, attach_user

log = logging.getLogger(__name__)

# This uid stands for the mount itself, and not for any local user.
MOUNT = NONE32
_NOBODY = 65534
# A refused attach is tried again after this long, as the user may have been given an account.
_RETRY_SECONDS = 10.0

# The root from which the running request walks, if it is not its session's own.
ACTING: ContextVar[tuple[Session, Fid] | None] = ContextVar("acting", default=None)


class Users:
    def __init__(self, aname: str, mount_user: str) -> None:
        self._aname = os.fsencode(aname)
        self._mount_user = mount_user
        self._session: Session | None = None
        self._roots: dict[int, Fid] = {}
        self._refused_at: dict[int, float] = {}
        self._told_of: set[int] = set()

    async def root_for(self, session: Session, uid: int) -> Fid | None:
        """Return the root fid for `uid`, or None if the mount's own is to be used."""
        if session is not self._session:
            self._session, self._roots, self._refused_at = session, {}, {}
            session.fids.distinguishes_denials = True
        if uid in (MOUNT, os.getuid()):
            return None
        roots, now = self._roots, trio.current_time()
        if uid not in roots and now >= self._refused_at.get(uid, -_RETRY_SECONDS) + _RETRY_SECONDS:
            try:
                root = await attach_user(session, self._aname, uid)
            except ninep.ServerError as error:
                self._refused_at[uid] = now
                self._tell(uid, f"the server refuses to attach uid {uid} ({error})")
                return None
            if roots.setdefault(uid, root) is not root:
                root.discard()
        return roots.get(uid)

    async def try_out(self, session: Session) -> None:
        """Attach some user at once, so that whoever is mounting sees the warning if that fails."""
        await self.root_for(session, _NOBODY)

    def note_made(self, uid: int, owner: int | None) -> None:
        if uid in self._roots and owner not in (None, uid):
            self._tell(uid, f"the server gives the files of uid {uid} to uid {owner}", False)

    def _tell(self, uid: int, text: str, is_refusal: bool = True) -> None:
        if uid not in self._told_of:
            self._told_of.add(uid)
            outcome = f", who thus acts as {self._mount_user} and will not own new files"
            log.warning("access=user: %s%s", text, outcome * is_refusal)
