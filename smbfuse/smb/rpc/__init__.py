"""The remote procedure calls that list shares and servers, and that name accounts.

SMB has no request for either list. They come from services that are reached through the special
share IPC$. Current servers list their shares through srvsvc (srvsvc.py; read it first), which is a
DCE/RPC interface on a named pipe (dcerpc.py). Very old servers know only the Remote Administration
Protocol of SMB1 (rap.py), which is also how a list of servers is fetched. The names of accounts
come from another DCE/RPC interface (lsa.py).

The caller supplies the pipe or the function that sends, so this package works over SMB1 and SMB2
alike. Only these few calls are implemented, with their encoding written out by hand. The size and
the number of replies are limited, so that a server cannot keep a listing going for ever.
"""
