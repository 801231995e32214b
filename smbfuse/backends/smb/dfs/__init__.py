"""DFS: one tree whose folders may lie in shares on other servers (MS-DFSC).

A *link* is a folder that stands for one or more *targets*, each a folder in some share. A client
learns of a link only when a request runs into it: the server answers PATH_NOT_COVERED, which is
EREMOTE here, and the client then asks for a *referral* that names the targets.

backend.py (read it first) sends each call to the share that the known links lead to, and after
EREMOTE learns the link and sends the call again. namespace.py keeps the referrals and the
connections, and fails over to another target. roots.py finds the servers of a namespace that
belongs to a domain.

Only a call that changes nothing is repeated on another target, since replicas lag behind.
"""
