#!/usr/bin/env bash
# Usage, with the environment active and on a shared file system: sbatch infra/study.sbatch STUDY [hbf run's flags]
# Name a type of GPU as in --gpus-per-node=a100:1. Slurm refuses --gres=gpu:a100:1 beside the line below.
#SBATCH --job-name=hbf-study
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --mem=32G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
set -euo pipefail

: "${1:?give a study: sbatch infra/study.sbatch STUDY}"
join_seconds=${HBF_JOIN_SECONDS:-300}
object_store_bytes=200000000 # jobs exchange only small records; Ray's default is 30% of the whole machine
ray_folder=/tmp/hbf-ray-$SLURM_JOB_ID # short enough for sockets, and apart from other jobs on the node

RAY_AUTH_TOKEN=$(python -P -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 # or each node idles for 30 s at the end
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
ray_flags+=(--min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)
# These two of the head cannot be 0.
read -r port client_port < <(python -P -c '
import socket
probes = socket.create_server(("", 0)), socket.create_server(("", 0))
print(*(probe.getsockname()[1] for probe in probes))')

head=$SLURMD_NODENAME
head_flags=(--head --port="$port" --ray-client-server-port="$client_port" --include-dashboard=false)
address=$head:$port
# Ray would advertise the interface of the default route, which other nodes may not reach.
if read -r head_ip _ < <(getent ahostsv4 "$head") && [[ $head_ip != 127.* ]]; then
  head_flags+=(--node-ip-address="$head_ip")
  address=$head_ip:$port
fi

# Runs Ray on a node until standard input closes. Ray ends with 1 even when asked to, which srun would call an error.
serve() { # FOLDER FLAG...
  local log=$1/start.log ray input
  mkdir -p "$1"
  ray start --temp-dir="$1" "${@:2}" &>"$log" &
  ray=$!
  cat <&0 >/dev/null &
  input=$!
  wait -n
  if kill "$ray" 2>/dev/null; then
    wait
  else
    kill "$input"
    tail --lines=20 "$log" >&2
    return 1
  fi
}

# Every node's input is this pipe, which closes when the script ends.
pipe=$(mktemp --dry-run)
mkfifo --mode=600 "$pipe"
# shellcheck disable=SC2094
exec {keep_running}<>"$pipe" {node_input}<"$pipe"
rm "$pipe"
trap 'exec {keep_running}>&-; wait' EXIT

declare -A steps # the process of each node's srun

start() {
  local node=$1
  srun "${srun_flags[@]}" --nodelist="$node" bash -c "$(declare -f serve); serve \"\$@\"" serve \
    "$ray_folder" "${ray_flags[@]}" --node-name="$node" "${@:2}" <&"$node_input" {keep_running}>&- &
  steps[$node]=$!
}

joined_nodes() {
  timeout --signal=KILL "$((join_seconds < 60 ? join_seconds + 1 : 60))" python -P - "$address" <<'PYTHON'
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

hbf run "$@" --address "$address" {keep_running}>&- &
driver=$!
# USR1 comes before the time limit, to this script alone. (For TERM, Slurm would log the job as cancelled.)
trap 'kill -TERM "$driver" 2>/dev/null || true' USR1 TERM
while kill -0 "$driver" 2>/dev/null; do
  wait "$driver" || true # a signal ends the wait early
done
wait "$driver"
