#!/usr/bin/env bash
# Submit, requeue and cancel cluster/slurm.sbatch on a one-machine Slurm, in namespaces that reach nothing else.
# It needs root, pwse-refine on the PATH, and Debian's slurm-wlm, munge and iproute2. It takes about two minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
if [[ ${1:-} != inside ]]; then # all that it starts ends with its process namespace
  exec timeout 600 unshare --net --uts --mount --pid --fork --kill-child --mount-proc "$PWD/cluster/try_slurm.sh" inside
fi

work=$(mktemp -d /tmp/slurm-XXXX)
trap 'status=$?; ((status == 0)) || tail -n 15 "$work"/{slurmd,job}.log; rm -rf "$work"' EXIT
chmod 755 "$work" && mkdir "$work/spool"
ip link set lo up
ip link add eth0 type veth peer eth1
ip address add 10.213.1.1/24 dev eth0
ip link set eth0 up && ip link set eth1 up
hostname node1
printf '127.0.0.1 localhost\n127.0.1.1 node1\n' >"$work/hosts" # as Debian has it
mount --bind "$work/hosts" /etc/hosts

export SLURM_CONF=$work/slurm.conf RAY_AUTH_TOKEN_PATH=$work/token RAY_TMPDIR=$work
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=node1(10.213.1.1)
SlurmUser=root
AuthInfo=socket=$work/munge,cred_expire=10
StateSaveLocation=$work
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node1 NodeAddr=10.213.1.1 CPUs=2 RealMemory=4096
PartitionName=all Nodes=node1 Default=YES
CONF
mungekey --create --keyfile "$work/key"
munged --force --key-file "$work/key" --socket "$work/munge" --pid-file "$work/munged.pid" \
  --log-file "$work/munged.log" --seed-file "$work/seed"
slurmctld -D >"$work/slurmctld.log" 2>&1 &
slurmd -D >"$work/slurmd.log" 2>&1 &

await() {
  for _ in {1..90}; do
    if eval "$2" 2>/dev/null; then echo "ok: $1" && return; fi
    if scontrol show job 2>/dev/null | grep -q JobState=FAILED; then break; fi
    sleep 1
  done
  echo "error: it never came true that $1" >&2 && return 1
}
rounds() { pwse-refine status "$work/run.zarr" --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["rounds"])'; }
submit() {
  sbatch --parsable --nodes=1 --cpus-per-task=2 --output="$work/job.log" cluster/slurm.sbatch \
    configs/chain_3d_fast.toml "$work/run.zarr" "$1" --pieces 40 --facets 40 --steps 4
}
is_over='[[ -z $(squeue --noheader) ]] && ! pgrep -x raylet >/dev/null && ! pgrep -x gcs_server >/dev/null'

await "Slurm is up" 'sinfo --noheader | grep -q idle'
job=$(submit 100000)
await "the job solves rounds" '(($(rounds) >= 2))'
scancel --batch --signal=USR1 "$job" # as before its time limit
await "it stops at a checkpoint, and requeues itself" 'scontrol show job "$job" | grep -q Restarts=1'
before=$(rounds)
await "the requeued job resumes" '(($(rounds) > before + 1))'
scancel "$job"
await "a cancelled job leaves no process" "$is_over"
last=$(($(rounds) + 2))
job=$(submit "$last")
await "a new job finishes the run" 'scontrol show job "$job" | grep -q JobState=COMPLETED && (($(rounds) == last))'
await "it leaves no process either" "$is_over"
grep -q "Jobs by node: 10.213.1.1" "$work/job.log"
echo "ok: Ray's workers did the jobs"
