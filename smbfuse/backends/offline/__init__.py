"""`-o offline`: a writeback mount that goes on working while its server is out of reach.

The journal already takes changes without the server, and the disk cache has the data of files. What
is missing is a memory of the tree, since the cache can be used only with attributes that the server
has just confirmed. So this package keeps a *replica*: all that the mount has seen of the server's
tree, and all that it has changed there, with a reference to each file's cached data.

    vfs -> writeback -> fallback -> recorder -> diskcache -> bg -> the protocol
                            |           |
                            +- replica -+

Every call is tried on the server first. While the mount is offline that fails at once, with
`HostDown`. A question is then answered from the replica, and a change goes into the journal.

These rules hold throughout:

- What the replica lacks fails with `HostDown`. A name is absent only if a whole listing lacks it.
- The replica holds only what the server has, and so may be damaged or deleted. Pending changes are
  in the journal, with a copy of each file that has been changed in place (storage/bases.py there).
- The flusher never gets an answer from the replica, and the journal forgets a change only once the
  replica has it.

Each of these parts uses only those that are listed before it. Read tree.py and backend.py first.

    state.py      the pins, and what else a mount needs before it has met its server
    records.py    the entries of the replica, and their stored form
    files.py      its files in the cache's folder
    contents.py   the data of files
    folders.py    the logs of folders
    hard_links.py what holds for all the names of a hard-linked file
    tree.py       the names and attributes
    survey.py     finds what the pins lack
    replica.py    runs all of those on a thread, in order
    recorder.py   the back end that tells the replica what the server says, with recorded_file.py
                  and own_changes.py
    fallback.py   the back end that asks the replica when the server is away
    pins.py       fetches what is pinned
    file.py       a program's open file, and its locks
    backend.py    the changes that are journaled only while offline
    opening.py    the start and the end of a mount, and the steps between offline and online
"""
