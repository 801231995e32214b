# Sourced after install.sh. The SMB servers that cannot be installed beside this machine's Samba.
servers=$project/.venv/servers

need_ksmbd() {
    [ "$(uname -m)" = x86_64 ] || return 0
    # Debian 12 has virtiofsd in qemu-system-common.
    local virtiofsd=virtiofsd
    ! grep -qs '^12' /etc/debian_version || virtiofsd=
    need_packages qemu-system-x86 busybox-static cpio kmod xz-utils $virtiofsd
    [ "$servers/ksmbd/initrd" -ot "$project/scripts/lib/make-ksmbd-guest" ] || return 0
    echo "Building a guest with ksmbd in $servers/ksmbd" >&2
    as_root apt-get update -qq
    "$project/scripts/lib/make-ksmbd-guest" "$servers/ksmbd"
}

# Debian 13's Samba 4.22, unpacked from the mirror that this machine uses.
need_new_samba() {
    local root=$servers/samba-4.22 mirror
    grep -qs '^12' /etc/debian_version && [ ! -d "$root" ] || return 0
    need_packages mmdebstrap
    echo "Unpacking Samba 4.22 into $root" >&2
    as_root apt-get update -qq
    as_root apt-get install -y -qq debian-archive-keyring >/dev/null
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
    mkdir -p "$servers"
    as_root rm -rf "$root.part"
    as_root mmdebstrap --quiet --variant=extract --include=samba,base-files trixie "$root.part" \
        "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main"
    as_root chown -R "$(id -u)" "$root.part"
    mv "$root.part" "$root"
}
