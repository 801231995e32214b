"""The SMB client library. Internal."""
