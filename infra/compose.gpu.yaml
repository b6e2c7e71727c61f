# Adds the host's NVIDIA GPUs: docker compose -f compose.yaml -f compose.gpu.yaml up --build --wait
# A file of its own, because a host without a GPU refuses to start a container that reserves one.
services:
  worker:
    deploy:
      replicas: 1 # every replica would get the same GPUs, and Ray would count each of them twice
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
