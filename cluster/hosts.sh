#!/usr/bin/env bash
# Run a search on this host and a few others. Each needs ssh without a password, and pwse-refine's
# environment on its PATH.
#
#   hosts.sh OWN_IP WORKER_IP,... PROBLEM STORE ROUNDS [options of run]
set -euo pipefail
if (($# < 5)); then
  sed -n '5s/^# */usage: /p' "$0" >&2
  exit 2
fi
here=$(cd "$(dirname "$0")" && pwd)
own_ip=$1 port=${PORT:-6379}
IFS=, read -ra workers <<<"$2"
problem=$3 store=$4 rounds=$5
shift 5
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}

"$here/node.sh" head "$own_ip" "$port" &
head=$! started=()
# Workers go first: one that has lost its head lingers for a minute.
trap 'kill "${started[@]}" 2>/dev/null && sleep 3; kill "$head" 2>/dev/null || true; wait' EXIT
"$here/wait_for_head.sh" "$own_ip" "$port"

# The token goes through ssh's input, where no process list shows it. The node ends when the connection does.
# shellcheck disable=SC2016
remote='folder=$(mktemp -d); read -r token; printf %s "$token" >"$folder/token"
  RAY_AUTH_TOKEN_PATH=$folder/token bash -c "$1" node.sh worker "$2" "$3" &
  trap "kill $!; wait; rm -rf \"\$folder\"" EXIT
  while read -r _; do :; done'
for worker in "${workers[@]}"; do
  command=$(printf '%q ' bash -c "$remote" remote "$(<"$here/node.sh")" "$worker" "$own_ip:$port")
  { printf '%s\n' "$(<"$RAY_AUTH_TOKEN_PATH")" && while sleep 1; do echo; done; } | ssh -- "$worker" "$command" &
  started+=($!)
done

pwse-refine run "$problem" --out "$store" --resume --address "$own_ip:$port" --rounds "$rounds" "$@"
