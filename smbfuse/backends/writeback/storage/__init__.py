"""The journal of a writeback mount on the local disk.

`Journal` (journal.py; read it first) makes each change to the pending state in memory, and commits
the nodes that it touched to an SQLite database. The data of the writes is in that database too, so
that one transaction covers both and they cannot disagree after a crash. A mount that finds a
journal reads all its nodes back, and goes on from there.

The tables and the records are a stored format: a journal that any earlier version wrote must still
open.

    store.py         the tables, and the transactions on them
    records.py       the stored form of a node
    bases.py         copies of the files that were changed in place while offline
    unsettled.py     the conflicts and refusals that the user has yet to settle
    checkpoints.py   keeps the database's files small, on a thread
    location.py      where journals are kept, and their locks
    rescue.py        copies changes out of a journal, for `smbfuse sync --save`
"""
