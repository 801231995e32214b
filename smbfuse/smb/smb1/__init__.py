"""An SMB1 client for the dialect NT LM 0.12 (MS-CIFS, MS-SMB)."""
