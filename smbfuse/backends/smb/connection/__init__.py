"""The connection to one share over SMB 2 or 3, and the state that outlives it.

share.py (read it first) holds that state, and builds the compounds that open a path, work on it and
close it in one round trip. connect.py dials and logs in, at the first mount and at each reconnect.
channels.py adds further connections to the session for multichannel. leases.py answers the server
when another client wants a file that we have cached.
"""
