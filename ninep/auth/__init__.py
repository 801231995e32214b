"""Logging in to a 9P server. Of all this, only `Key` is public.

9P itself defines no login. It provides an "auth fid", which client and server read and write until
the server is satisfied. Plan 9 servers speak p9any on it, in which the client picks one of two
protocols: dp9ik, or the older p9sk1, which rests on DES. diod wants a MUNGE credential instead.

Both Plan 9 protocols work like Kerberos. An auth server knows everybody's key, and gives the client
two tickets that hold the same fresh key, one sealed for the client and one for the file server.
Client and file server then prove to each other that they know that key. dp9ik adds a key exchange,
so that recorded tickets are of no use for guessing the password.

    login.py     chooses the protocol and the key (read this one first)
    exchange.py  the steps of p9sk1 and dp9ik, with tickets.py, des.py, pak.py and curve.py
    factotum.py  leaves those steps to plan9port's key agent
    munge.py     diod's login
    channel.py   carries the messages, on an auth fid or, before TLS, on a bare socket

The server is not trusted until it has proved that it knows the key, so it never chooses which auth
server we contact. Once a key of ours has logged in with one protocol, a reconnect accepts no other.
"""
