"""The ways of reaching a 9P server: a socket, TLS, a command's pipes, or descriptors given to us.

For speed, the multiplexer works directly on a socket. So every transport presents itself as one
(`Transport.stream`, in base.py; read that first). TLS and pipes are not plain sockets, so they get
one end of a socket pair, and a task relays bytes to and from the other end. A command is given the
other end as its standard input and output.

A `Transport` is one connection. A `Connector` lasts longer, and opens a transport of the right kind
each time one is needed, as during version negotiation or after a lost connection.
"""
