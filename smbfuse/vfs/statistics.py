"""Counters for `smbfuse status`."""

from dataclasses import dataclass


@dataclass(slots=True)
class Statistics:
    bytes_read: int = 0
    bytes_written: int = 0
    # Lookups, stats, listings and opens that were answered from a cache, and by the server.
    cache_hits: int = 0
    cache_misses: int = 0
    # Listings and files that were prefetched, and those of them that a program then asked for.
    prefetched: int = 0
    prefetch_hits: int = 0
    # Bytes that were fetched ahead and never read.
    wasted_bytes: int = 0
    # Bytes that write-behind holds and the server has yet to confirm.
    unsent_bytes: int = 0
    inodes: int = 0
    open_handles: int = 0
    # With `notify`: how many folders are watched, and the seconds between two listings of one.
    watched_folders: int | None = None
    notify_period_seconds: float | None = None
    # These are estimates from the transfers so far.
    download_bytes_per_second: int | None = None
    upload_bytes_per_second: int | None = None
    last_error: str | None = None
