"""The example command lines that --help and the man pages show. The tests parse each of them."""

from typing import NamedTuple

from smbfuse.cli.option_table import NINEP, SMB


class Example(NamedTuple):
    purpose: str
    # For a subcommand, `{program}` stands for the command under which it is shown, and
    # `{mountpoint}` for a mount point from that command's own examples.
    line: str


# --help shows the first three examples of a mount command, and the man page shows them all.
MOUNT_EXAMPLES = {
    SMB: (
        Example(
            "Mount a share, and be asked for the password",
            "smbfuse //nas/photos ~/photos -o user=alice",
        ),
        Example(
            "Mount over a slow link, and let changes reach the server in the background",
            "smbfuse //nas/work ~/work -o credentials=~/.nas.cred,writeback",
        ),
        Example("Mount all of a server's shares, as a guest", "smbfuse //nas ~/nas -o guest"),
    ),
    NINEP: (
        Example("Mount a folder that diod exports", "9pmount vm:5640 ~/vm -a /srv/export"),
        Example(
            "Mount a Plan 9 file server, with the keys in a file",
            "9pmount 'tcp!fileserver!564' ~/n/fs -o credentials=~/.plan9-keys",
        ),
        Example("Mount a service that a plan9port program has posted", "9pmount 'ns!acme' ~/acme"),
        Example(
            "Mount a home folder from a 9front CPU server, encrypted",
            "9pmount 'rcpu!cpu' ~/n/cpu -a /usr/glenda -o user=glenda",
        ),
    ),
}

MOUNTPOINTS = {SMB: "~/work", NINEP: "~/vm"}

FSTAB_LINES = {
    SMB: "//nas/photos /mnt/photos smbfs cred=/etc/nas.cred,nofail 0 0",
    NINEP: "192.0.2.7 /n/vm 9pmount aname=/srv,access=user,_netdev,nofail 0 0",
}

SUBCOMMAND_EXAMPLES = {
    "browse": (
        Example("List the servers on this network", "{program} browse"),
        Example("List a server's shares", "{program} browse //nas -o user=alice"),
        Example(
            "List a share's snapshots, for the option snapshot=",
            "{program} browse //nas/work --snapshots -o user=alice",
        ),
    ),
    "status": (
        Example("Show all your mounts", "{program} status"),
        Example("Watch one mount during a copy", "{program} status {mountpoint} --watch"),
        Example("Check all your mounts from a script", "{program} status --check --json"),
    ),
    "sync": (
        Example(
            "Wait until the server has all changes to one mount", "{program} sync {mountpoint}"
        ),
        Example(
            "Rescue the files that the server refuses, and stop trying to send them",
            "{program} sync {mountpoint} --save ~/rescued",
        ),
    ),
    "pending": (
        Example("List what waits on all your mounts", "{program} pending"),
        Example("The same for one mount, for a script", "{program} pending {mountpoint} --json"),
    ),
    "resolve": (
        Example("Keep your version of a file", "{program} resolve {mountpoint}/plan.odt --mine"),
        Example("Keep both versions", "{program} resolve {mountpoint}/plan.odt --both"),
    ),
    "pin": (Example("Take a folder along", "{program} pin {mountpoint}/project"),),
    "unpin": (Example("Stop keeping it", "{program} unpin {mountpoint}/project"),),
    "offline": (Example("Keep a mount off a metered link", "{program} offline {mountpoint}"),),
    "online": (Example("Let it use the network again", "{program} online {mountpoint}"),),
    "info": (Example("See who may read a file", "{program} info {mountpoint}/plan.odt"),),
    "versions": (
        Example("List a file's earlier versions", "{program} versions {mountpoint}/plan.odt"),
        Example(
            "Get yesterday's back, beside the present one",
            "{program} versions {mountpoint}/plan.odt --restore yesterday",
        ),
    ),
    "login": (
        Example("Give your mounts a new password, and store it", "{program} login alice@nas"),
        Example("Remove it from the keyring", "{program} login nas --forget"),
    ),
    "cache": (
        Example("Show all your disk caches", "{program} cache"),
        Example("Empty the cache of one mount", "{program} cache {mountpoint} --clear"),
    ),
    "migrate": (
        Example("See what would change in /etc/fstab", "{program} migrate"),
        Example("Make those changes, and keep a backup", "sudo {program} migrate --write"),
    ),
    "install-helpers": (
        Example("Install them, or renew them after an upgrade", "sudo {program} install-helpers"),
        Example("Remove them", "sudo {program} install-helpers --undo"),
    ),
}


def subcommand_examples(program: str, name: str) -> list[Example]:
    return [
        Example(purpose, line.format(program=program, mountpoint=MOUNTPOINTS[program]))
        for purpose, line in SUBCOMMAND_EXAMPLES[name]
    ]
