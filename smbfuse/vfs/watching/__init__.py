"""Finds out what other clients change in the folders that programs watch with inotify.

The kernel raises inotify events only for calls made on this machine. So we list each watched folder
periodically, and at once when the server sends a change notification. Each listing is compared with
a snapshot of the one before, and the differences become events. The FUSE layer finds the watches,
and makes the kernel raise those events.

Read watcher.py first, which decides when to list. snapshot.py finds the differences, and emitter.py
turns them into the notifications of events.py.

The kernel has already reported what programs did through this mount, so those changes must not be
reported again (own_changes.py). And a folder that is watched must not be slower to show a change
than one that is not.
"""
