"""`-o writeback`: a back end that records changes in a local journal, and sends them on later.

Without it, each create, rename or close waits for the server, so copying many small files over a
slow link takes several round trips for each. With it, a change returns once it is in an SQLite
database on this machine. A flusher sends the changes in the background, many at a time. In this
package, to "flush" is to send a change to the server, and to "sync" is to force it to a disk.
Messages for users say "deliver" for a flush.

The journal holds a state, not a log of operations. For each file it has the path at which programs
see it (local), the path at which the server has it (remote), and the writes that the server lacks.
A flush makes the server match. So changes that undo each other cost nothing, and a file that is
written and then renamed is sent once.

These rules hold throughout:

- A change that has returned to a program is in the journal or on the server. The journal drops a
  file's data only after the server has synced it.
- A request whose effect could be taken for another client's work is recorded before it is sent.
  After a crash or a lost connection, the next flush finds out what became of it.
- Another client's work is not overwritten unseen. In a conflict theirs keeps the name, and ours
  goes beside it.
- A change that the server refuses stays in the journal, and holds up only what depends on it.
- What `stat` shows of a file does not change merely because the file has been flushed.

Each of these parts uses only those that are listed before it. Read model/node.py and
model/states.py first.

    model/       the pending state in memory
    storage/     the journal on disk, and every change to that state
    flush/       sending it to the server
    front/       the back end and the open file that the file system calls
    backlog.py   what `smbfuse status`, `smbfuse sync` and an unmount ask of a mount
    pending.py   what `smbfuse pending` and `smbfuse resolve` ask of a journal
    opening.py   the start and the end of a mount

No `__init__.py` here imports anything, because `smbfuse status` reads journals without loading
trio.
"""
