"""Open files: their handles, read-ahead, write-behind and appends."""
