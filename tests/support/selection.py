"""Which checks of tests/mount run without `--all`, so that a run takes under ten minutes."""

from tests.support.kinds import EMULATED, server_of

FULLY_COVERED = ("local", "samba", "diod", "samba+writeback")

# Ordinary work, which every other kind of mount gets unless it is emulated.
_EVERYWHERE = ("copy_both_ways", "test_errors", "test_rename_over", "rename_replaces_a_file")
# For each kind, the checks in which it differs from those above. Each is a part of a check's id.
_CHOSEN = {
    "smb1": (
        "test_basics", "test_open_files", "rsync_updates", "lists_by_an_alias", "test_git",
        "test_flock", "shared_exclusive", "behind_a_link", "repeat_spares",
        "lost_in_a_row[smb1-read",
        "rotated_log_keeps", "replaced_while_the_server", "forbidden_characters", "test_case",
    ),
    "samba-4.22": (
        "symlink_on_the_servers_disk", "another_readers_lease", "behind_a_link", "test_lseek",
        "test_open_files.py::test_unlink", "test_case",
    ),
    "nas": ("test_hard_links", "extended_attributes", "removal_of_the_folder"),
    "windows": (
        "test_basics", "test_open_files", "test_git", "test_flock", "lists_by_an_alias",
        "rotated_log_keeps", "repeat_spares", "test_sqlite[",
    ),
    "windows+writeback": ("test_windows_habits",),
    "ksmbd": (
        "copy_both_ways", "test_errors", "test_rename_over", "test_open_files.py::test_unlink",
        "test_hard_links", "test_truncate", "test_flock", "shared_exclusive", "test_case",
        "unreadable_file", "changes_while_it_is_asked", "sessions_number", "test_lseek",
        "test_overwrite_append", "test_symlinks", "test_extended_attributes", "test_df",
        "test_rename_noreplace", "unlocking_one_range", "test_inode_numbers", "slow_poller",
    ),
    "ksmbd-leases": (
        "copy_both_ways", "rename_of_the_folder", "cost_no_connection[ksmbd-leases-signed",
        "appends_from_two_mounts", "deny_mode_is_ebusy", "late_end_of_an_interrupted_wait",
    ),
    "diod+writeback": (
        "test_basics", "test_open_files", "test_locks", "test_new_files", "test_git",
        "test_sqlite[", "test_one_mount", "test_faults", "breaks_no_rule",
    ),
    "drawterm": ("test_basics", "test_aliases", "test_names"),
    "samba+host": (
        "test_basics", "test_open_files", "test_flock", "repeat_spares", "moved_with_its_folder",
    ),
    "samba+reader": ("test_basics", "test_open_files", "test_flock", "test_new_files"),
    "diod+reader": ("test_open_files",),
    "samba+notify": ("test_open_files.py::test_unlink", "test_one_mount[samba+notify-Files"),
    "diod+notify": ("test_open_files.py::test_unlink",),
    "samba-4.22+posix": ("test_basics", "test_open_files.py::test_unlink", "removal_of_the_folder"),
}  # fmt: skip


def is_chosen(check, kind, its_kinds):
    """`check` is a test's id, and `its_kinds` are all on which that test runs with `--all`."""
    is_emulated = server_of(kind) in EMULATED
    if kind in FULLY_COVERED:
        return True
    if not is_emulated and kind == its_kinds[0] and not set(its_kinds) & set(FULLY_COVERED):
        # It is about this kind.
        return True
    parts = _CHOSEN.get(kind, ()) + (() if is_emulated else _EVERYWHERE)
    return any(part in check for part in parts)
