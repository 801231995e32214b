"""A client for SMB 2 and 3 (MS-SMB2), on trio. It is internal to smbfuse.

It exists because a file system needs many requests in flight at once, and needs leases. It deals in
requests and replies, and knows nothing of inodes or caches. It does not reconnect either: after
`ConnectionLost`, the back end above makes a new session and decides what may be repeated.

A request passes down through four layers, one for each of the protocol's own:

    tree.py        one share; hides the ways in which servers depart from the specification
    session.py     one login; picks a connection, renews the login, and has the one retry loop
    connection.py  one TCP connection; credits, signing, and matching replies (read this first)
    transport.py   frames on the socket

Callers build requests with messages.py and create.py, and parse the replies with those and with
fscc.py, fsctl.py, posix.py and referral.py, none of which does I/O. handshake.py, auth.py,
kerberos.py and crypto.py set a session up. rpc/ lists shares, and smb1/ is a separate client for
the old protocol.

Some terms recur. A *compound* is several requests sent as one message, typically CREATE (which also
opens), an operation, and CLOSE, so that they cost one round trip. *Credits* are the server's flow
control: each request spends some, and replies grant more. A *lease* is the server's promise to tell
us, by a *break*, before another client uses a file. A *channel* is one of a session's connections.

Three rules hold throughout. On a signed or encrypted session, no result is believed until its
signature or encryption has been checked. A refusal comes back as a reply's status, since each part
of a compound has its own, while a lost connection raises. And a call may be cancelled at any time:
if it opens a file nonetheless, that handle is closed.
"""
