"""Remote calls that list shares and servers: DCE/RPC's srvsvc, and the older RAP."""
