# A cluster on one host. docs/deployment.md shows how to make the secrets; none has a default.
name: hbf-studies

x-image: &image
  image: hbf-studies:local
  pull_policy: never # the service mlflow builds it, and its other users depend on that service

x-ray: &ray
  <<: *image
  shm_size: 1gb
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN}
    AWS_ENDPOINT_URL: http://s3:7070
    AWS_ACCESS_KEY_ID: hbf
    AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?set S3_SECRET}
    AWS_EC2_METADATA_DISABLED: "true"
    MLFLOW_TRACKING_USERNAME: admin
    MLFLOW_TRACKING_PASSWORD: ${MLFLOW_PASSWORD:?set MLFLOW_PASSWORD}

services:
  head:
    <<: *ray
    # With no CPUs the head takes no job.
    command: ray start --head --block --num-cpus=0 --dashboard-host=0.0.0.0 --object-store-memory=200000000
    ports: ["127.0.0.1:8265:8265"]
    healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:8265/api/gcs_healthz"], interval: 5s, retries: 30}
    depends_on:
      mlflow: {condition: service_healthy}
      s3: {condition: service_started}

  worker:
    <<: *ray
    command: ray start --address=head:6379 --block --num-cpus=${WORKER_CPUS:-2} --object-store-memory=200000000
    restart: on-failure
    depends_on:
      head: {condition: service_healthy}
    deploy: {replicas: 2}

  mlflow:
    <<: *image
    pull_policy: build
    build:
      context: ..
      dockerfile: infra/Dockerfile
      args:
        TORCH_INDEX_URL: ${TORCH_INDEX_URL:-}
    command: >-
      mlflow server --app-name basic-auth --host 0.0.0.0 --port 5000 --workers 1
      --allowed-hosts mlflow:5000,localhost:5000,127.0.0.1:5000 --artifacts-destination artifacts
    working_dir: /home/hbf/mlflow
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://mlflow:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres/mlflow
      MLFLOW_AUTH_ADMIN_PASSWORD: ${MLFLOW_PASSWORD:?set MLFLOW_PASSWORD}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${MLFLOW_SECRET:?set MLFLOW_SECRET}
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["mlflow:/home/hbf/mlflow"]
    healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:5000/health"], interval: 5s, retries: 30}
    depends_on:
      postgres: {condition: service_healthy}

  postgres:
    image: postgres:17.11
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, mlflow], interval: 5s, retries: 30}

  s3:
    image: versity/versitygw:v1.8.0
    command: --port :7070 posix /data
    environment:
      ROOT_ACCESS_KEY: hbf
      ROOT_SECRET_KEY: ${S3_SECRET:?set S3_SECRET}
    ports: ["127.0.0.1:7070:7070"]
    volumes: ["studies:/data/studies"] # each folder in /data is a bucket

volumes: {mlflow: {}, postgres: {}, studies: {}}
