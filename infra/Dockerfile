# One image for Ray's head, its workers and the MLflow server. Build it from the repository's root:
#   docker build -f infra/Dockerfile -t hbf-studies .
# On Linux x86-64, torch brings its own CUDA libraries; the host needs only the NVIDIA driver.
FROM python:3.11-slim

# KubeRay's health checks call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
RUN pip install --no-cache-dir torch==2.13.0
COPY . /source
RUN pip install --no-cache-dir "/source[server]" && rm -rf /source

RUN useradd --create-home --uid 1000 hbf
USER hbf
WORKDIR /home/hbf
# Without this file, Ray asks cloud metadata addresses who hosts it.
RUN echo '{}' > ray_bootstrap_config.yaml && mkdir mlflow
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
CMD ["hbf", "--help"]
