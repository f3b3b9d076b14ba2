#!/usr/bin/env bash
# From the checkout, with pwse-refine on the PATH, and a home folder that the nodes share for the token:
#
#   sbatch cluster/slurm.sbatch PROBLEM STORE ROUNDS [options of run]
#
# Two minutes before its time is up the job stops at a checkpoint and requeues itself. Every restart resumes.
# If a node is lost, Slurm requeues the job. Do not add --no-kill: a job that lost its head's node would then hang.
#SBATCH --job-name=pwse-refine
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail
problem=$1 store=$2 rounds=$3
shift 3
scripts=${SLURM_SUBMIT_DIR}/cluster
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}

# A node's own name often resolves to 127.0.1.1, which no other node can use. Then the node is asked.
address_of() {
  local ip
  ip=$(getent ahostsv4 "$1" | awk '$1 !~ /^127\./ { print $1; exit }') || true
  [[ -n $ip ]] || ip=$(srun --overlap --nodes=1 --ntasks=1 --nodelist="$1" hostname -I | awk '{ print $1 }')
  echo "${ip:-127.0.0.1}"
}
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head_ip=$(address_of "${nodes[0]}")
# Nodes may be shared with other jobs, so each job has its own ports.
port=$((6400 + SLURM_JOB_ID % 1000)) first=$((12000 + SLURM_JOB_ID % 60 * 300))
ports=(--min-worker-port "$first" --max-worker-port $((first + 299)) --dashboard-agent-listen-port 0)

started=()
start_node() {
  srun --overlap --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
    "$scripts/node.sh" "$2" "$(address_of "$1")" "$3" --num-cpus "$SLURM_CPUS_PER_TASK" "${ports[@]}" &
  started+=($!)
}
# srun would pass SIGTERM on as SIGKILL, so Slurm signals the nodes, which lets Ray stop in order.
trap 'scancel --signal=TERM "$SLURM_JOB_ID" 2>/dev/null || kill "${started[@]}" 2>/dev/null || true; wait' EXIT
start_node "${nodes[0]}" head "$port"
"$scripts/wait_for_head.sh" "$head_ip" "$port"
for node in "${nodes[@]:1}"; do
  start_node "$node" worker "$head_ip:$port"
done

# The batch script runs on the first node, beside the head. Nodes may still be joining, so the batch is stated.
pwse-refine run "$problem" --out "$store" --resume --address "$head_ip:$port" --rounds "$rounds" \
  --batch $((2 * ${#nodes[@]} * SLURM_CPUS_PER_TASK)) "$@" &
search=$!
trap 'kill "$search"; wait "$search" || true; scontrol requeue "$SLURM_JOB_ID"; exit 0' USR1
trap 'kill "$search"; wait "$search" || true; exit 143' TERM
wait "$search"
