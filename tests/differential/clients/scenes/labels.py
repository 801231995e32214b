"""Extended attributes. With a flag, one request runs two of the daemon's handlers."""

import os
from functools import partial

from tests.differential.clients.actor import DISK
from tests.differential.clients.scenes.scene import Scene
from tests.differential.clients.syscalls import close

KEY = "user.label"


class Labels(Scene):
    name = "labels"
    steps = 150
    kinds = ("setxattr",)

    def stories(self, actor):
        if actor.side != DISK:
            yield partial(self.labeller, actor)

    def labeller(self, actor):
        name = actor.new_id()
        with actor.call("create"):
            close(os.open(self.path(actor, name), os.O_WRONLY | os.O_CREAT, 0o644))
        for flag in (os.XATTR_CREATE, os.XATTR_REPLACE, 0):
            yield actor.pause(0.4)
            value = actor.new_id().encode()
            with actor.call("setxattr"):
                os.setxattr(self.path(actor, name), KEY, value, flag)
            truth = self.disk / name
            if KEY not in os.listxattr(truth) or os.getxattr(truth, KEY) != value:
                actor.complain(f"lost change: the attribute of {name}")
