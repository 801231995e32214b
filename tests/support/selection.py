"""Which tests run without `--all`, so that a run takes under ten minutes."""

from tests.support.kinds import EMULATED, server_of

FULLY_COVERED = ("local", "samba", "diod", "samba+writeback")

# Ordinary work, which every other kind of mount gets unless it is emulated.
_EVERYWHERE = ("copy_both_ways", "test_errors", "test_rename_over", "rename_replaces_a_file")
# For each kind, the checks in which it differs from those above. Each is a part of a check's id.
_CHOSEN = {
    "smb1": (
        "test_open_files.py::test_unlink", "rsync_updates", "lists_by_an_alias", "test_flock",
        "shared_exclusive", "behind_a_link", "lost_in_a_row[smb1-read", "rotated_log_keeps",
        "forbidden_characters", "test_case", "test_truncate", "test_overwrite_append",
    ),
    "samba-4.22": (
        "symlink_on_the_servers_disk", "another_readers_lease", "behind_a_link", "test_lseek",
        "test_open_files.py::test_unlink", "test_case",
    ),
    "nas": ("test_hard_links", "extended_attributes", "removal_of_the_folder"),
    "windows": (
        "test_open_files.py::test_unlink", "another_readers_lease", "test_flock", "test_truncate",
        "lists_by_an_alias", "rotated_log_keeps", "test_overwrite_append", "test_symlinks",
    ),
    "windows+writeback": ("test_windows_habits",),
    "ksmbd": (
        "copy_both_ways", "test_errors", "test_rename_over", "test_open_files.py::test_unlink",
        "test_hard_links", "test_truncate", "test_flock", "shared_exclusive", "test_case",
        "unreadable_file", "changes_while_it_is_asked", "sessions_number", "test_lseek",
        "test_overwrite_append", "test_symlinks", "test_extended_attributes", "test_df",
        "test_rename_noreplace", "unlocking_one_range", "test_inode_numbers", "slow_poller",
        "asking_for_acls",
    ),
    "ksmbd-leases": (
        "rename_of_the_folder", "cost_no_connection[ksmbd-leases-signed", "deny_mode_is_ebusy",
        "test_errors",
    ),
    "diod+writeback": ("test_open_files.py::test_unlink", "test_flock", "test_one_mount"),
    "drawterm": ("test_aliases", "test_truncate", "test_overwrite_append"),
    "samba+diskcache": ("test_coherence", "test_flock", "test_one_mount"),
    "diod+diskcache": ("test_open_files.py::test_unlink",),
    "samba+host": ("test_open_files.py::test_unlink", "test_flock", "moved_with_its_folder"),
    "samba+reader": ("test_open_files.py::test_unlink", "test_flock", "test_truncate"),
    "diod+reader": ("test_open_files.py::test_unlink",),
    "samba+notify": ("test_open_files.py::test_unlink",),
    "samba-4.22+posix": ("test_open_files.py::test_unlink", "removal_of_the_folder"),
}  # fmt: skip
# Tests of `writeback` in which the protocol plays no part. Without `--all` they run only on diod.
_ANY_SERVER = (
    "save_needs_no_server", "know_a_daemon", "warns_of_a_waiting", "status_check", "cleaning_up",
    "full_local_disk", "has_one_daemon", "later_version", "prefix_of_the_log", "shows_a_bar",
    "behind_refused_changes", "wait_at_the_limit", "repository_usable", "writeback_force",
)  # fmt: skip
# Costly tests that compare with another client, or are a second route to what the run covers.
_ONLY_WITH_ALL = (
    "kernels_client_and_we_read", "installed_package_mounts[git]", "go_on_after_kills[samba]",
    "two_writeback_mounts_loses_nothing[samba]", "ends_as_its_model[diod]",
    "leave_every_file_as_on_the_server[diod", "leave_every_file_as_on_the_server[samba-()",
    "keeps_its_file[diod", "another_kind_fetches_no_data[samba-4", "is_mended[diod-zeros",
    "is_mended[diod-fol", "is_mended[diod-trunc", "is_mended[diod-garbage", "is_mended[diod-sym",
    "is_mended[diod-files", "is_mended[diod-a file for its", "within_a_tick_shows[diod",
    "a_short_soak_loses_nothing[samba]", "no_call_gives_eio_or_estale[diod]",
    "no_call_gives_eio_or_estale[samba+writeback]", "breaks_no_rule[diod]",
    "break_the_daemon[samba+writeback-locks]", "no_write_of_either_side[diod]",
    "ends_as_its_model[samba]", "breaks_no_rule[samba]", "break_the_daemon[diod-attributes",
    "break_the_daemon[diod-data", "break_the_daemon[diod-locks",
    "break_the_daemon[samba+writeback-attributes", "break_the_daemon[samba-data",
    "test_domain.py", "test_9p[9P2000-", "names_that_are_gone_are_forgotten", "test_a_slow_link",
    "several_people_on_one_machine[kerberos]", "like_a_subcommand_still_mounts[sync]",
    "mount_a_twice[fuse.smbfs]", "mount_a_twice[fuse.9pmount]", "mount_a_twice[smbfuse]",
    "outlasts_mount[,a,,b,,-,", "outlasts_mount[ab,-,",
    "# mine-the remark after the password-vers=1",
)  # fmt: skip
# For each kind, the files whose tests run on it only with `--all`. Each still runs on another kind.
_REPEATED_FILES = {
    "samba+writeback": (
        "test_names.py", "test_prefetch.py", "test_large_folders.py", "test_daemon_life.py",
        "test_second_paths.py", "test_faults.py", "test_wrong_file.py", "test_displaced_files.py",
        "test_hard_cases.py",
    ),
    "diod": ("diskcache/test_hits.py", "diskcache/test_damage.py", "mount/test_prefetch.py"),
    "samba": ("writeback/test_commands.py",),
}  # fmt: skip
# The tests of `offline` that run on both servers. Without `--all`, the others run on one: Samba for
# the second list, and diod for the rest.
_OFFLINE_ON_BOTH = ("keeps_both_versions", "what_is_cached_can", "their_locks_go_on")
_OFFLINE_ON_SAMBA = (
    "vim_make_sqlite", "waits_for_another_clients_lock", "whose_reply_never_comes", "bg_mounts",
    "a_pinned_tree", "forbids_copies", "a_server_that_refuses", "did_not_keep_a_writer",
    "none_of_them_open", "left_unfinished",
)  # fmt: skip
# The tests of tests/office that run on every kind of mount. The others run on a plain one.
_OFFICE_EVERYWHERE = (
    "the_acl[writeback", "-sed]", "agree_with_smbcacls[smb1", "creation_time[writeback",
    "lists_each_distinct", "snapdir[offline", "tried_twice[smb1",
)  # fmt: skip
_OFFICE_KINDS = ("[writeback", "[offline", "[smb1", "[host", "-writeback]", "-smb1]", "-host]")


def _has(test, parts):
    return any(part in test for part in parts)


def is_left_to_all(test, kind, its_kinds):
    """For any test. One in tests/mount also has to be chosen by `is_chosen`."""
    if _has(test, _REPEATED_FILES.get(kind, ())) and {"samba", "diod"} & {*its_kinds} - {kind}:
        return True
    if "/offline/" in test and "ksmbd" in test:
        return True
    if "/offline/" in test and kind in ("samba", "diod") and not _has(test, _OFFLINE_ON_BOTH):
        return _has(test, _OFFLINE_ON_SAMBA) != (kind == "samba")
    if "/office/" in test:
        return _has(test, _OFFICE_KINDS) and not _has(test, _OFFICE_EVERYWHERE)
    is_repeat = kind == "samba" and "/writeback/" in test
    return _has(test, _ONLY_WITH_ALL + _ANY_SERVER * is_repeat)


def is_chosen(check, kind, its_kinds):
    """`check` is a test's id, and `its_kinds` are all on which that test runs with `--all`."""
    is_emulated = server_of(kind) in EMULATED
    if kind in FULLY_COVERED:
        return True
    if not is_emulated and kind == its_kinds[0] and not set(its_kinds) & set(FULLY_COVERED):
        # It is about this kind.
        return True
    parts = _CHOSEN.get(kind, ()) + (() if is_emulated else _EVERYWHERE)
    return _has(check, parts)
