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

# Installs the package of a server unless its program is there. Debian starts each as a service,
# which nobody here asked for, and Redis's on the port that shale wants.
install_server() {
    local package=$1 program=${2:-$1}
    if PATH=$PATH:/usr/sbin command -v "$program" >/dev/null; then
        return
    fi
    install_packages "$package"
    if [[ -d /run/systemd/system ]]; then
        as_root systemctl disable --now "$package" >&2
    fi
}

install_redis() {
    install_server redis-server
    command -v redis-cli >/dev/null || install_packages redis-tools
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

install_test_packages() {
    install_packages binutils curl dpkg-dev fio openssl shellcheck python3-venv util-linux
    install_redis
    install_server memcached
    install_server nutcracker
    install_server prometheus promtool
    install_server prometheus-redis-exporter
    install_node
}

# The servers that Shale is compared with besides Debian's Redis, as conda-forge's packages. Each
# has a program of the package's name.
# shellcheck disable=SC2034  # scripts/test reads it.
PEERS=(redis-server=7.2.11)

# Installs one of PEERS below a folder unless it is there, and prints the path of its program.
# Without micromamba it prints nothing.
install_peer() {
    local package=$1 folder=$2
    local prefix=$folder/${package/=/-}
    local program=$prefix/bin/${package%=*}
    if [[ ! -x $program ]]; then
        if ! command -v micromamba >/dev/null; then
            return
        fi
        echo "Installing $package" >&2
        rm -rf "$prefix"
        timeout 10m micromamba create --quiet --yes --override-channels --channel conda-forge \
            --root-prefix "$folder/.cache" --prefix "$prefix" "$package" >&2 || return
    fi
    echo "$program"
}
