#!/usr/bin/env bash
# Start a run on a cluster, or continue it if its store exists. A restarted job can call this again unchanged.
#
#   run_or_resume.sh HEAD:PORT PROBLEM STORE ROUNDS [options of run]
set -euo pipefail
if (($# < 4)); then
  sed -n '4s/^# */usage: /p' "$0" >&2
  exit 2
fi
address=$1 problem=$2 store=$3 rounds=$4
shift 4

if pwse-refine status "$store" >/dev/null 2>&1; then
  exec pwse-refine resume "$store" --address "$address" --rounds "$rounds"
fi
exec pwse-refine run "$problem" --out "$store" --address "$address" --rounds "$rounds" "$@"
