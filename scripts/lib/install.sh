# shellcheck shell=bash
# Sourced by the scripts beside it: installs what a fresh Debian machine lacks.

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

update_package_lists() {
  if ! command -v apt-get >/dev/null; then
    echo "please install $*; only Debian's packages are installed for you" >&2
    exit 1
  fi
  as_root apt-get update -qq
}

# need COMMAND:PACKAGE...
need() {
  local pair missing=()
  for pair in "$@"; do
    PATH=$PATH:/usr/sbin command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  update_package_lists "${missing[@]}"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# unpack COMMAND PACKAGE FOLDER: puts a package's FOLDER on the path without installing it, which would start a server.
unpack() {
  local tools=$PWD/target/tools
  export PATH=$PATH:$tools/$3
  command -v "$1" >/dev/null && return 0
  update_package_lists "$2"
  mkdir -p "$tools"
  (cd "$tools" && apt-get download -qq "$2" 2>/dev/null && dpkg -x "$2"_*.deb . && rm "$2"_*.deb)
}

need_promtool() {
  unpack promtool prometheus usr/bin
}

# Its libraries are those of curl and grep.
need_nginx() {
  unpack nginx nginx usr/sbin
}

# Sets LIBCACHESIM_PYTHON to an interpreter that has it.
need_libcachesim() {
  export LIBCACHESIM_PYTHON=$PWD/target/tools/libcachesim/bin/python
  "$LIBCACHESIM_PYTHON" -c 'import libcachesim' 2>/dev/null && return 0
  python3 -c 'import ensurepip' 2>/dev/null || need ensurepip:python3-venv
  python3 -m venv target/tools/libcachesim
  "$LIBCACHESIM_PYTHON" -m pip install --quiet libcachesim==0.3.5
}

# Also sets OVS_SCHEMA.
need_open_vswitch() {
  need ovsdb-server:openvswitch-common
  PATH=$PATH:/usr/lib/openvswitch-switch:$PWD/target/tools/usr/bin
  unpack ovs-vswitchd openvswitch-switch usr/lib/openvswitch-switch
  OVS_SCHEMA=$(realpath "$(dirname "$(command -v ovs-vsctl)")/../share/openvswitch/vswitch.ovsschema")
  export OVS_SCHEMA
}

# libclang has no command to be known by.
need_highs() {
  need cmake:cmake c++:build-essential
  compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null || [ -n "${LIBCLANG_PATH:-}" ] || need libclang:libclang-dev
}

need_node_modules() {
  need node:nodejs npm:npm
  [ node_modules/.package-lock.json -nt package-lock.json ] || npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
}

# Runs a command in a network namespace of its own, which has loopback and nothing else.
isolated() {
  need ip:iproute2 unshare:util-linux
  local user=()
  [ "$(id -u)" = 0 ] || user=(--map-root-user)
  # shellcheck disable=SC2016 # the inner shell expands them
  unshare "${user[@]}" --net sh -c 'PATH=$PATH:/usr/sbin ip link set lo up && exec "$@"' - "$@"
}
