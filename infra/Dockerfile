# One image for Ray's head, its workers and the MLflow server. Build it from the repository's root:
#   docker build -f infra/Dockerfile -t hbf-studies:local .
FROM python:3.11.17-slim-bookworm

# KubeRay's health checks and ours call wget; training.compile calls the compiler.
RUN apt-get update && apt-get install -y --no-install-recommends g++ wget && rm -rf /var/lib/apt/lists/*

# Empty takes PyPI's torch, built for CUDA 13. docs/deployment.md says which GPUs need another build.
ARG TORCH_INDEX_URL=""
RUN pip install --no-cache-dir ${TORCH_INDEX_URL:+--index-url="$TORCH_INDEX_URL"} torch==2.13.0
COPY . /source
RUN pip install --no-cache-dir "/source[server]" && rm -rf /source

RUN useradd --create-home --uid 1000 hbf
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 1000
WORKDIR /home/hbf
# Without this file, Ray asks cloud metadata addresses who hosts it.
RUN echo '{}' > ray_bootstrap_config.yaml && mkdir mlflow
# A worker imports torch before hbf can set torch's variables (pipeline/common/defaults.py).
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false \
    THP_MEM_ALLOC_ENABLE=1 \
    TORCH_DISABLE_NATIVE_JIT=1 \
    TORCH_LINALG_PREFER_CUSOLVER=1 \
    TORCHINDUCTOR_COMPILE_THREADS=1
# Google's Kubernetes mounts the NVIDIA driver here, and leaves it to the image to look there.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
CMD ["hbf", "--help"]
