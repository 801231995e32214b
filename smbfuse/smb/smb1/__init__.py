"""A client for SMB1, in its last dialect, NT LM 0.12 (MS-CIFS, MS-SMB).

SMB1 is obsolete, but some old NAS boxes speak nothing else, and a master browser gives out its list
of servers only this way. A mount uses it only on request, never as a fallback from SMB2. It shares
the framing, the status codes and the NTLM login with the SMB2 client in the parent package.

    tree.py        a connected share, and its operations (read this one first)
    session.py     negotiation and login
    connection.py  matching replies to requests, and signing
    pipes.py       lists of shares and servers

The remaining modules encode and decode messages, and do no I/O.

This client is deliberately simple. It asks for no oplocks and chains no requests (AndX), and gets
its speed from sending several requests before it waits. It never sends a password in a form weaker
than NTLMv2. It does not reconnect: after `ConnectionLost`, the caller starts over.
"""
