# shellcheck shell=bash
# Sourced by the other scripts: installs the Debian or Ubuntu packages that are missing.

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here: assuming that this system has the equivalents of $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        if [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    if ((${#missing[@]} == 0)); then
        return
    fi
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Debian's redis-server package starts a service on port 6379, which is the port that shale wants.
# A Redis that was there before is left alone.
install_redis() {
    if command -v redis-server >/dev/null && command -v redis-cli >/dev/null; then
        return
    fi
    local had_server
    had_server=$(command -v redis-server || true)
    install_packages redis-server redis-tools
    if [[ -z $had_server && -d /run/systemd/system ]]; then
        as_root systemctl disable --now redis-server >&2
    fi
}

# Debian's packages conflict with a Node from elsewhere, which brings its own npm.
install_node() {
    if ! command -v node >/dev/null || ! command -v npm >/dev/null; then
        install_packages nodejs npm
    fi
}

install_build_packages() {
    install_packages gcc make libc6-dev pkg-config libhwloc-dev libudev-dev
}
