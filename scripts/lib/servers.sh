# Sourced after install.sh. The SMB servers that cannot be installed beside this machine's Samba.
servers=$project/.venv/servers
codename=$(. /etc/os-release && echo "$VERSION_CODENAME")

# For any release of Debian, by the mirror that this machine uses.
sources_line() {
    local mirror
    as_root apt-get update -qq
    as_root apt-get install -y -qq debian-archive-keyring >/dev/null
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $codename" | sed -n 1p)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main"
}

# unpack CODENAME PACKAGES ROOT: from another release.
unpack() {
    local root=$3
    [ "$codename" != "$1" ] && [ ! -d "$root" ] || return 0
    need_packages mmdebstrap
    echo "Unpacking $2 of Debian $1 into $root" >&2
    mkdir -p "$servers"
    as_root rm -rf "$root.part"
    as_root mmdebstrap --quiet --variant=extract --include="$2" "$1" "$root.part" "$(sources_line "$1")"
    as_root chown -R "$(id -u)" "$root.part"
    mv "$root.part" "$root"
}

need_ksmbd() {
    [ "$(uname -m)" = x86_64 ] || return 0
    need_packages qemu-system-x86 busybox-static cpio kmod xz-utils
    # tests/support/ksmbd.py says why Debian 13's virtiofsd will not do.
    unpack bookworm qemu-system-common "$servers/virtiofsd"
    [ "$servers/ksmbd/initrd" -ot "$project/scripts/lib/make-ksmbd-guest" ] || return 0
    echo "Building a guest with ksmbd in $servers/ksmbd" >&2
    as_root apt-get update -qq
    "$project/scripts/lib/make-ksmbd-guest" "$servers/ksmbd"
}

need_new_samba() {
    unpack trixie samba,base-files "$servers/samba-4.22"
}

need_test_servers() {
    need_ksmbd
    need_new_samba
    need_py9p
}
