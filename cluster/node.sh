#!/usr/bin/env bash
# Run one Ray node in the foreground, until it is sent SIGTERM or SIGINT.
#
#   node.sh head   OWN_IP [PORT]      [ray start options]
#   node.sh worker OWN_IP HEAD:PORT   [ray start options]
#
# Every node needs the same token, in ~/.ray/auth_token or at RAY_AUTH_TOKEN_PATH. A head makes one if there is none.
set -euo pipefail

role=${1:-} own_ip=${2:-} third=${3:-}
case $role in
  head) options=(--head --port "${third:-6379}" --include-dashboard=false) ;;
  worker) options=(--address "$third") ;;
  *) own_ip= ;;
esac
if [[ -z $own_ip || ($role == worker && -z $third) ]]; then
  sed -n '4,5s/^# */usage: /p' "$0" >&2
  exit 2
fi
shift $(($# < 3 ? $# : 3))

export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
if [[ ! -s $RAY_AUTH_TOKEN_PATH ]]; then
  if [[ $role == worker ]]; then
    echo "error: no token at $RAY_AUTH_TOKEN_PATH; copy it from the head" >&2
    exit 2
  fi
  (umask 077 && mkdir -p "$(dirname "$RAY_AUTH_TOKEN_PATH")" &&
    od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$RAY_AUTH_TOKEN_PATH")
fi

# Ray's own folder is shared by all users, and the first to use it locks the others out.
export RAY_TMPDIR=${RAY_TMPDIR:-/tmp/pwse-ray-${USER:-$(id -un)}}
private=$RAY_TMPDIR/home-$(id -u)
(umask 077 && mkdir -p "$private")
if [[ ! -O $private ]]; then
  echo "error: $private belongs to another user; set RAY_TMPDIR" >&2
  exit 2
fi

# Without these, Ray asks cloud metadata addresses who hosts it, and posts a usage report.
echo '{}' >"$private/ray_bootstrap_config.yaml"
if [[ -f $HOME/mosek/mosek.lic ]]; then # MOSEK would look for it in the private folder
  export MOSEKLM_LICENSE_FILE=${MOSEKLM_LICENSE_FILE:-$HOME/mosek/mosek.lic}
fi
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local} HOME=$private
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled: RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 RAYON_NUM_THREADS=1
if [[ $own_ip == 127.* ]]; then # Ray would swap it for the machine's outward address
  export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
fi

# Even with its address given, Ray looks up the route to a public name server. This answers for `ray start`.
# Its agents, which want the address only for their logs, get the setting that `ray start` itself would refuse.
# With grpcio installed, a head would also serve Ray's remote client, always on port 10001. Nothing here uses it.
ray='import os, sys; from ray._private import services; from ray.scripts import scripts
scripts.get_ray_client_dependency_error = lambda: "not wanted"
own_ip = sys.argv.pop(1); services.node_ip_address_from_perspective = lambda *_: own_ip
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"; scripts.main()'

# Not `ray stop`, which would end every Ray on the machine, other people's too.
python3 -c "$ray" "$own_ip" start --block --node-ip-address "$own_ip" --disable-usage-stats "${options[@]}" "$@" &
node=$!
trap 'kill "$node" 2>/dev/null || true; wait "$node" || true' EXIT
trap 'exit 143' TERM INT HUP
wait "$node"
