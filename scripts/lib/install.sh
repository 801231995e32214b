# Sourced by the scripts. Installs what they need, and runs them in private namespaces.
set -euo pipefail
project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
python=$project/.venv/bin/python
export PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin

BUILD_PACKAGES=(fuse3 libfuse3-dev pkg-config gcc libc6-dev libssl-dev python3-dev python3-venv)
SERVER_PACKAGES=(samba diod iproute2 inotify-tools)
TEST_PACKAGES=(
    samba-vfs-modules smbclient drawterm-9front avahi-daemon fio sqlite3 rsync git patch man-db procps
    krb5-kdc krb5-admin-server krb5-user libkrb5-dev stress-ng munge strace
    openssh-server openssh-client dbus-daemon python3-dbusmock vim-tiny make
    cifs-utils gnome-keyring libsecret-tools
    samba-ad-dc samba-ad-provision samba-dsdb-modules winbind
)

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

enabled_services() {
    find /etc/systemd/system /etc/rc?.d -type l 2>/dev/null | sort || true
}

# Debian starts and enables a service as it installs it. The servers here are only ever run by hand.
install_without_services() {
    local policy=/usr/sbin/policy-rc.d
    before=$(enabled_services)
    if [ ! -e $policy ]; then
        printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin $policy
        trap 'as_root rm -f /usr/sbin/policy-rc.d; disable_new_services' EXIT
    else
        trap disable_new_services EXIT
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends -o Dpkg::Use-Pty=0 "$@" >/dev/null
}

disable_new_services() {
    local link
    comm -13 <(echo "$before") <(enabled_services) | while read -r link; do
        case $link in
            /etc/systemd/*) as_root rm -f "$link" ;;
            */S[0-9][0-9]*) as_root mv "$link" "$(dirname "$link")/K$(basename "$link" | cut -c2-)" ;;
        esac
    done
}

need_packages() {
    local missing=() package
    command -v dpkg-query >/dev/null || { echo "$0: this needs Debian 12 or 13" >&2; exit 1; }
    for package in "$@"; do is_installed "$package" || missing+=("$package"); done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing Debian packages, with no service started or enabled: ${missing[*]}" >&2
    (install_without_services "${missing[@]}")
}

# install_beside_kerberos EXTRAS: Kerberos's two bindings compile slowly, so the rest of the project
# is installed meanwhile. Optimizing them would take minutes, and only a login uses them.
install_beside_kerberos() {
    local builds=() package build
    for package in gssapi krb5; do
        CFLAGS="-O0 -g0" "$python" -m pip install -q --no-deps $package &
        builds+=($!)
    done
    "$python" -m pip install -q -e "$project[$1]"
    for build in "${builds[@]}"; do wait "$build"; done
}

# need_python EXTRAS: the project, editable, in .venv.
need_python() {
    local stamp=$project/.venv/installed-$1 wanted
    wanted=$(cd "$project" && cat pyproject.toml setup.py smbfuse/fuse/tap.c <(pwd) | sha256sum)
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || ! compgen -G "$project/smbfuse/fuse/_tap*.so" >/dev/null; then
        echo "Installing smbfuse and its Python packages into $project/.venv" >&2
        [ -x "$python" ] || /usr/bin/python3 -m venv "$project/.venv"
        [[ $1 != *kerberos* ]] || install_beside_kerberos "${1%,kerberos}"
        "$python" -m pip install -q -e "$project${1:+[$1]}"
        # It asks for packages that its server does not use.
        [ -z "$1" ] || "$python" -m pip install -q --no-deps p9fs==0.0.4
        echo "$wanted" >"$stamp"
    fi
    # As in an installed package; else every mount would first compile it.
    "$python" -m compileall -q "$project/smbfuse" "$project/ninep"
}

need_test_tools() {
    # Debian 13 has no wsdd, but another responder.
    local wsdd=wsdd2
    ! grep -qs '^12' /etc/debian_version || wsdd=wsdd
    need_packages "${BUILD_PACKAGES[@]}" "${SERVER_PACKAGES[@]}" "${TEST_PACKAGES[@]}" $wsdd "$@"
    need_python dev,kerberos
}

# As root, in a PID namespace, so that no server or daemon outlives the command.
run_contained() {
    as_root env PYTHONPATH="$project" PYTHONDONTWRITEBYTECODE=1 \
        HYPOTHESIS_STORAGE_DIRECTORY=/run/smbfuse-hypothesis \
        unshare --pid --fork --mount-proc --kill-child bash -c '"$@"; exit' - "$@"
}

# One test mounts py9p's server, which runs only on Python 2.7, and skips where that is missing.
need_py9p() {
    local old
    [ ! -d "$project/.venv/py9p" ] || return 0
    for old in python2.7 ~/.pyenv/versions/2.7*/bin/python; do
        if "$old" -m pip --version >/dev/null 2>&1; then
            echo "Installing py9p into $project/.venv/py9p" >&2
            "$old" -m pip install -q --target "$project/.venv/py9p" \
                py9p==1.0.8 pycryptodome
            return
        fi
    done
}
