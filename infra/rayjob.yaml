# A study on GPU workers, for KubeRay 1.6 or later. Set the image and the bucket, and create the secret `hbf-studies`
# with MLFLOW_TRACKING_URI and the credentials of MLflow and S3 (see docs/cluster.md).
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: hbf-fdd-bits
spec:
  entrypoint: hbf run fdd-bits --out s3://YOUR-BUCKET/fdd-bits --set resources.gpus=0.5
  backoffLimit: 2 # a retry goes on from the records
  shutdownAfterJobFinishes: true
  runtimeEnvYAML: |
    env_vars: {RAY_JOB_STOP_SIGNAL: SIGINT, RAY_JOB_STOP_WAIT_TIME_S: "60"}
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token} # the operator makes a random token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: hbf-studies
              envFrom: [{secretRef: {name: hbf-studies}}]
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 2
        minReplicas: 1 # a run refuses to start while no node fits a job
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            tolerations: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
            containers:
              - name: worker
                image: hbf-studies
                envFrom: [{secretRef: {name: hbf-studies}}]
                resources:
                  requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
