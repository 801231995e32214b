# Sourced after servers.sh. What scripts/check-system needs from the network, in build/system.
systems=$project/build/system

# bootstrap CODENAME ROOT [OPTIONS]
bootstrap() {
    local release=$1 root=$2
    shift 2
    [ ! -d "$root" ] || return 0
    echo "Installing Debian $release into $root" >&2
    mkdir -p "$systems"
    as_root rm -rf --one-file-system "$root.part"
    as_root unshare --mount mmdebstrap --quiet --variant=minbase "$@" "$release" "$root.part" "$(sources_line "$release")"
    as_root mv "$root.part" "$root"
}

# within ROOT COMMAND
within() {
    as_root unshare --mount --pid --fork --kill-child sh -ec \
        'mount --rbind /dev "$0/dev"; mount -t proc proc "$0/proc"; exec chroot "$0" "$@"' "$@"
}

# with_source CODENAME ROOT: a minimal system with this project in /source.
with_source() {
    local root=$2
    bootstrap "$1" "$root" --include=ca-certificates
    # It reaches the package index as this machine does.
    as_root cp --parents -L /etc/hosts /etc/resolv.conf /etc/ssl/certs/ca-certificates.crt "$root"
    as_root rm -rf "$root/source"
    as_root mkdir "$root/source"
    (cd "$project" && git ls-files -zco --exclude-standard | as_root xargs -0 cp --parents -t "$root/source")
}

# Never on this machine itself, whose packages would hide one that the script fails to install.
need_package() {
    local builder=$systems/$1-builder
    with_source "$1" "$builder"
    cp "$builder$(within "$builder" /source/scripts/package)" "$systems/$1.deb"
}

# Runs the README's own commands, and then those for its extras.
need_pipx_install() {
    local root=$systems/bookworm-pipx commands
    with_source bookworm "$root"
    commands=$(sed -n 's/^sudo \(.*pipx.*\)/env \1/p' "$project/README.md")
    within "$root" env DEBIAN_FRONTEND=noninteractive sh -ec "
        cd /source; rm -rf /opt/pipx; apt-get update -qq
        $commands
        apt-get install -y -qq libkrb5-dev libssl-dev
        CFLAGS=-O0 PIPX_HOME=/opt/pipx pipx runpip smbfuse install -q '/source[kerberos,tls]'
    " >/dev/null
}

# What the package depends on, and plocate, wait in apt's cache: the checks have no network.
need_minimal_system() {
    local root=$systems/$1
    bootstrap "$1" "$root" --skip=cleanup/apt/lists
    as_root cp "$systems/$1.deb" "$root/smbfuse.deb"
    within "$root" apt-get install -qq --download-only --no-install-recommends /smbfuse.deb plocate
}

need_guest() {
    local needs=python3,fuse3,libgssapi-krb5-2
    bootstrap "$codename" "$systems/guest" \
        --include="linux-image-cloud-amd64,systemd-sysv,udev,dbus,kmod,autofs,busybox,$needs"
}
