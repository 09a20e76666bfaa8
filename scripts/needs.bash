# Functions with which the test scripts install what they lack.

step() {
  printf '\n==> %s\n' "$*"
  "$@"
}

fail() {
  echo "$0: $*" >&2
  exit 1
}

is_installed() {
  [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

# Each argument is a Debian package, or PACKAGE:COMMAND if that command from anywhere will do.
need() {
  local wanted missing=() as_root=()
  for wanted in "$@"; do
    if [[ $wanted == *:* ]] && command -v "${wanted#*:}" >/dev/null; then continue; fi
    # Without dpkg there is no telling whether a library is there; the build will say.
    if [[ $wanted != *:* ]] && ! command -v dpkg-query >/dev/null; then continue; fi
    is_installed "${wanted%:*}" || missing+=("${wanted%:*}")
  done
  ((${#missing[@]} > 0)) || return 0
  command -v apt-get >/dev/null || fail "install what Debian calls: ${missing[*]}"
  if ((EUID != 0)); then
    command -v sudo >/dev/null || fail "as root, run: apt-get install ${missing[*]}"
    as_root=(sudo)
  fi
  step "${as_root[@]}" apt-get update
  step "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install --yes --no-install-recommends "${missing[@]}"
}

command -v cargo >/dev/null || fail "cargo is missing; install Rust with rustup"

# Puts the outside suites pjdfstest and fsx on the PATH, built in the cargo profile $1.
need_suites() {
  local root=${XDG_CACHE_HOME:-$HOME/.cache}/csdfs/suites-$1
  PATH=$PATH:$root/bin
  if command -v pjdfstest >/dev/null && command -v fsx >/dev/null; then return; fi
  need libacl1-dev
  step env CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --profile "$1" \
    --root "$root" --target-dir "$root/build" pjdfstest@0.2.2 fsx@0.3.2
  rm -r "$root/build"
}

# What the tests of replication need. Debian starts an etcd with the package, which they do not use.
need_cluster() {
  need etcd-server:etcd etcd-client:etcdctl iproute2:ip util-linux:nsenter
}
