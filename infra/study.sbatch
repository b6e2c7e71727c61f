#!/usr/bin/env bash
# Usage, with the environment active and on a shared file system: sbatch infra/study.sbatch STUDY [hbf run's flags]
#SBATCH --job-name=hbf-study
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --mem=32G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

: "${1:?give a study: sbatch infra/study.sbatch STUDY}"
join_seconds=${HBF_JOIN_SECONDS:-300}
object_store_bytes=200000000 # jobs exchange only small records; Ray's default is 30% of the whole machine
ray_folder=/tmp/hbf-ray-$SLURM_JOB_ID # short enough for sockets, and apart from other jobs on the node

RAY_AUTH_TOKEN=$(python -P -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
# Without this file, Ray asks cloud metadata addresses who hosts it.
[ -e ~/ray_bootstrap_config.yaml ] || echo '{}' >~/ray_bootstrap_config.yaml

# Some versions of srun do not inherit the job's CPUs, and Ray by itself sizes a node by the whole machine.
cpus=${SLURM_CPUS_PER_TASK:?set --cpus-per-task}
gpus=${SLURM_GPUS_ON_NODE:-0}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
srun_flags=(--nodes=1 --ntasks=1 --export=ALL --cpus-per-task="$cpus")
ray_flags=(--block --num-cpus="$cpus" --num-gpus="$gpus" --object-store-memory="$object_store_bytes")
if ((gpus > 0)); then
  srun_flags+=(--gpus-per-node="$gpus")
fi
if ((megabytes > 0)); then
  srun_flags+=(--mem="${megabytes}M")
  ray_flags+=(--memory="$((megabytes * 1024 * 1024 - object_store_bytes))")
fi

# Port 0 lets the kernel choose a free one, so jobs that share a node cannot collide. Ray's other ports default to it.
ray_flags+=(--min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 --ray-client-server-port=0)
port=$(python -P -c 'import socket; probe = socket.socket(); probe.bind(("", 0)); print(probe.getsockname()[1])')

head=$SLURMD_NODENAME
head_flags=(--head --port="$port" --include-dashboard=false)
address=$head:$port
# Ray would advertise the interface of the default route, which other nodes may not reach.
if read -r head_ip _ < <(getent ahostsv4 "$head") && [[ $head_ip != 127.* ]]; then
  head_flags+=(--node-ip-address="$head_ip")
  address=$head_ip:$port
fi

declare -A steps # the process of each node's srun

start() {
  local node=$1
  srun "${srun_flags[@]}" --nodelist="$node" \
    ray start "${ray_flags[@]}" --temp-dir="$ray_folder" --node-name="$node" "${@:2}" &
  steps[$node]=$!
}

joined_nodes() {
  timeout --signal=KILL 60 python -P - "$address" <<'PYTHON'
import sys
import ray

ray.init(address=sys.argv[1], log_to_driver=False)
for node in ray.nodes():
    if node["Alive"]:
        print(node["NodeName"])
PYTHON
}

fail() {
  echo "$1 Ray's logs are in $ray_folder on each node." >&2
  exit 2
}

wait_for_started_nodes() {
  local deadline=$((SECONDS + join_seconds)) answer missing node
  while true; do
    answer=$(joined_nodes 2>&1) || true # it fails until the head is up
    missing=()
    for node in "${!steps[@]}"; do
      kill -0 "${steps[$node]}" 2>/dev/null || fail "Ray ended on $node."
      grep -qxF "$node" <<<"$answer" || missing+=("$node")
    done
    if ((${#missing[@]} == 0)); then
      return
    fi
    if ((SECONDS >= deadline)); then
      printf 'The last answer of %s:\n%s\n' "$address" "$answer" >&2
      fail "${missing[*]} did not join Ray within $join_seconds s (HBF_JOIN_SECONDS)."
    fi
    sleep 2
  done
}

nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
start "$head" "${head_flags[@]}"
wait_for_started_nodes
for node in $nodes; do
  if [[ $node != "$head" ]]; then
    start "$node" --address="$address"
  fi
done
wait_for_started_nodes

# exec, so that the signal before the time limit reaches the driver. Submitting again resumes the study.
exec hbf run "$@" --address "$address"
