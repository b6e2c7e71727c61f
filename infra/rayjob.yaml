# A study on workers that scale from zero, for KubeRay 1.6 or later. Set the image and the bucket, and create the
# secret `hbf-studies` with MLFLOW_TRACKING_URI and the credentials of MLflow and S3 (see docs/deployment.md).
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: hbf-fdd-bits
spec:
  entrypoint: hbf run fdd-bits --out s3://YOUR-BUCKET/fdd-bits
  backoffLimit: 2 # a retry goes on from the records
  shutdownAfterJobFinishes: true
  runtimeEnvYAML: |
    env_vars:
      RAY_JOB_STOP_SIGNAL: SIGINT
      RAY_JOB_STOP_WAIT_TIME_S: "60"
      # Or a node that cannot reach MLflow retries for longer than the run waits for its first check.
      MLFLOW_HTTP_REQUEST_MAX_RETRIES: "0"
      MLFLOW_HTTP_REQUEST_TIMEOUT: "20"
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token} # the operator makes a random token
    enableInTreeAutoscaling: true
    autoscalerOptions: {version: v2, idleTimeoutSeconds: 60}
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0"} # or `gpus: auto` settles for the head's CPUs and asks for no GPU
      template:
        spec:
          containers:
            - name: head
              image: &image YOUR-REGISTRY/hbf-studies:YOUR-TAG
              envFrom: [{secretRef: {name: hbf-studies}}]
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 2
        rayStartParams: {} # the operator takes Ray's CPUs, GPUs and memory from the limits
        template:
          spec:
            tolerations: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
            containers:
              - name: worker
                image: *image
                envFrom: [{secretRef: {name: hbf-studies}}]
                resources:
                  requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
      - groupName: cpu # so that shards and baselines need not start a GPU pod
        replicas: 0
        minReplicas: 0
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                envFrom: [{secretRef: {name: hbf-studies}}]
                resources:
                  requests: {cpu: "4", memory: 16Gi}
                  limits: {cpu: "4", memory: 16Gi}
