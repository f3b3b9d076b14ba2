#!/usr/bin/env bash
# Run cluster/slurm.sbatch on a Slurm of three nodes, in network namespaces that reach nothing else. The job is requeued
# before its time limit, loses a worker's node, loses the head's node, and is cancelled.
# It needs root, pwse-refine on the PATH, and Debian's slurm-wlm, munge and iproute2. It takes about five minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
if [[ ${1:-} != inside ]]; then # all that it starts ends with its process namespace
  exec timeout 1200 unshare --net --uts --mount --pid --fork --kill-child --mount-proc "$PWD/cluster/try_slurm.sh" inside
fi

work=$(mktemp -d /tmp/slurm-XXXX)
trap 'status=$?; ((status == 0)) || tail -n 15 "$work"/{slurmctld,node?,job}.log; rm -rf "$work"' EXIT
chmod 755 "$work"
mkdir -p /run/netns && mount -t tmpfs none /run/netns

# The controller is on a bridge, and each node has a namespace of its own.
ip link set lo up
ip link add bridge0 type bridge
ip address add 10.213.1.100/24 dev bridge0
ip link set bridge0 up
hostname controller
printf '127.0.0.1 localhost\n10.213.1.100 controller\n' >"$work/hosts"
for k in 1 2 3; do
  ip netns add "node$k"
  ip link add "link$k" type veth peer eth0 netns "node$k"
  ip link set "link$k" master bridge0 up
  ip -n "node$k" address add "10.213.1.$k/24" dev eth0
  ip -n "node$k" link set lo up
  ip -n "node$k" link set eth0 up
  echo "10.213.1.$k node$k" >>"$work/hosts"
  mkdir "$work/node$k"
done
mount --bind "$work/hosts" /etc/hosts

export SLURM_CONF=$work/slurm.conf RAY_AUTH_TOKEN_PATH=$work/token RAY_TMPDIR=/run/ray
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=controller(10.213.1.100)
SlurmUser=root
AuthInfo=socket=$work/munge,cred_expire=10
StateSaveLocation=$work
SlurmdSpoolDir=$work/%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=15
KillWait=10
ReturnToService=2
NodeName=node[1-3] NodeAddr=10.213.1.[1-3] CPUs=1 RealMemory=4096
PartitionName=all Nodes=node[1-3] Default=YES
CONF
mungekey --create --keyfile "$work/key"
munged --force --key-file "$work/key" --socket "$work/munge" --pid-file "$work/munged.pid" \
  --log-file "$work/munged.log" --seed-file "$work/seed"
slurmctld -D >"$work/slurmctld.log" 2>&1 &

# `ip netns exec` would hide the cgroups, which slurmd needs.
boot() { # with a /run of its own, and its own name at 127.0.1.1, as Debian has it
  sed "s/.* $1\$/127.0.1.1 $1/" "$work/hosts" >"$work/$1.hosts"
  nsenter --net="/run/netns/$1" unshare --uts --mount bash -c \
    'hostname "$0" && mount --bind "$1" /etc/hosts && mount -t tmpfs none /run && exec slurmd -D -N "$0"' \
    "$1" "$work/$1.hosts" >>"$work/$1.log" 2>&1 &
  disown
}
crash() { ip netns pids "$1" | xargs -r kill -9 2>/dev/null || true; }
await() {
  for _ in {1..150}; do
    if eval "$2" 2>/dev/null; then echo "ok after $SECONDS s: $1" && return; fi
    if scontrol show job 2>/dev/null | grep -q JobState=FAILED; then break; fi
    sleep 1
  done
  echo "error: it never came true that $1" >&2 && return 1
}
rounds() { pwse-refine status "$work/run.zarr" --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["rounds"])'; }
goes_on() {
  local before
  before=$(rounds)
  await "$1" "((\$(rounds) > $before + 1))"
}
has_actor() { ip netns pids "$1" | xargs -r ps -o args= -p | grep -q '^ray::Worker'; }
options=(--sets piecewise --pieces 60 --batch 4)
submit() {
  sbatch --parsable --nodes=3 --cpus-per-task=1 --output="$work/job.log" cluster/slurm.sbatch \
    configs/chain_3d_fast.toml "$work/run.zarr" "$1" "${options[@]}"
}
all_work='has_actor node1 && has_actor node2 && has_actor node3'
is_over='[[ -z $(squeue --noheader) ]] && ! pgrep -x raylet >/dev/null && ! pgrep -x gcs_server >/dev/null'

for k in 1 2 3; do boot "node$k"; done
await "Slurm is up" '(($(sinfo --noheader --states=idle --format=%D) == 3))'
job=$(submit 100000)
await "all three nodes have an actor" "$all_work"
await "the job solves rounds" '(($(rounds) >= 1))'

restarts=0
for node in node3 node1; do # a worker's, and then the head's
  crash "$node"
  restarts=$((restarts + 1))
  await "Slurm requeues the job when $node is lost" 'scontrol show job "$job" | grep -q "Restarts=$restarts"'
  boot "$node"
  await "all three nodes have an actor again" "$all_work"
  goes_on "the requeued job resumes"
done

scancel --batch --signal=USR1 "$job" # as before its time limit
await "it stops at a checkpoint, and requeues itself" 'scontrol show job "$job" | grep -q Restarts=3'
goes_on "that job resumes too"
scancel "$job"
await "a cancelled job leaves no process" "$is_over"

last=$(($(rounds) + 2))
job=$(submit "$last")
await "a new job finishes the run" 'scontrol show job "$job" | grep -q JobState=COMPLETED && (($(rounds) == last))'
await "it leaves no process either" "$is_over"
pwse-refine run configs/chain_3d_fast.toml --out "$work/alone.zarr" --rounds "$last" --workers 0 "${options[@]}" &>/dev/null
for run in run alone; do pwse-refine export "$work/$run.zarr" --set piecewise --out "$work/$run.json" >/dev/null; done
cmp "$work/run.json" "$work/alone.json"
echo "ok: the set is that of an uninterrupted run"
