#!/usr/bin/env bash
# Start a run on a cluster, or go on with these options if its store exists. A restarted job can call this again.
#
#   run_or_resume.sh HEAD:PORT PROBLEM STORE ROUNDS [options of run]
set -euo pipefail
if (($# < 4)); then
  sed -n '4s/^# */usage: /p' "$0" >&2
  exit 2
fi
address=$1 problem=$2 store=$3 rounds=$4
shift 4

exec pwse-refine run "$problem" --out "$store" --resume --address "$address" --rounds "$rounds" "$@"
