"""What every back end does when its connection is lost.

A lost connection leaves three problems. There is no session to send requests on. The server has
closed our files. And a request that was under way may or may not have taken effect. The answers do
not depend on the protocol, so they are given here once, and SMB1, SMB2 and 9P supply only their
requests: how to connect, how to open a path, and how to describe a file.

- link.py (read it first) replaces the session, and runs each request again on the new one. Its
  `Link.call` is the retry loop of a request, and owns the deadline of a `soft` mount.
- scopes.py lets a caller keep its requests from spanning a reconnect, or hold them back after one.
- replay.py answers "did my request take effect?", so that running one again does no harm.
- reopen.py answers "may this open file go on?" after it has been opened again by its path.
- identity.py has the rules that both of those rest on: "is this the same file?"
- liveness.py tells a dead connection from a slow one.
- connectivity.py tells all of a mount's links of a suspend, a new network, or the choice to be
  offline.
- poison.py stops retrying a request that itself breaks the connection.
- logins.py keeps reconnecting from locking an account whose password has changed.

Two invariants hold throughout. No change is applied twice, or to a file that it was not meant for.
And where the evidence is not enough to be sure, the call fails with EIO or ESTALE instead of
guessing, because a program can handle an error, but not damage that it never hears of.
"""
