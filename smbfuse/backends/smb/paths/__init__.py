"""Requests over SMB 2 and 3 that work on a path, and leave no file open.

SMB2 has no such requests, since everything goes through a handle. So each one is a compound of a
CREATE, the work itself and a CLOSE, which `Share.compound` sends in one round trip.

listing.py reads folders and looks up names. mutations.py makes and removes names, and rename.py
moves them. Each of those changes may be run again after a reconnect, and so carries a `ReplayGuard`
or a stamp (stamps.py) by which it learns whether it has already been done. change_notify.py listens
for other clients' changes.
"""
