"""Sends what a writeback journal holds to the server.

The `Flusher` (flusher.py; read it first) decides when each pending node is due, and runs many
flushes side by side, but only one for each node. A flush is one pass (flush_pass.py) that compares
the node's local and remote state and sends the requests that narrow the gap. It keeps no plan: if
it fails, or a program changes the node meanwhile, the next pass starts from the state as it then
is.

Two things can go wrong at any await. The daemon may die, or a reply be lost. So a request is
recorded in the journal before it is sent, and a later pass looks at the server to learn its outcome
(in_doubt.py). Or another client may have changed the same file. So the server's attributes are
compared with those that we last saw before anything is overwritten, replaced or removed
(conflicts.py).

    creator.py       makes new files, folders and symlinks
    uploader.py      writes to files that the server already has
    sender.py        paces the data of both
    temp_names.py    names the temporary upload files
    handles.py       the server's open handles, which flushes share with programs
    moved_files.py   finds a file again after another client has moved its folder
    folders.py       tracks and syncs the folders whose names we change
    fingerprint.py   keeps a journal from going to the wrong server
"""
