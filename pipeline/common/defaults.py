"""Environment settings that Ray, MLflow and torch read when they are first used."""

import os

DEFAULTS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    # The tracker retries by itself; MLflow's retries take minutes and can create a run twice.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    # torch maps every large tensor anew; with small pages the faults cost as much as a layer's arithmetic.
    "THP_MEM_ALLOC_ENABLE": "1",
    # Workers keep the memory of a step's tensors for the next one, in huge pages, and do not fault it in again.
    "GLIBC_TUNABLES": f"glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold={2**25}:glibc.malloc.trim_threshold={2**28}",
    # Or torch hands a product in the backward pass of a solve to Triton, which needs a C compiler on the node.
    "TORCH_DISABLE_NATIVE_JIT": "1",
    # Or torch hands solves of over 16 x 16 to MAGMA, which waits for the whole device.
    "TORCH_LINALG_PREFER_CUSOLVER": "1",
    # Or each worker that compiles starts a process for each core of the machine, up to 32.
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
}

_TUNE = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
    "RAY_AIR_NEW_OUTPUT": "0",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


def apply_defaults(*, local_ray: bool = False) -> None:
    """Set what the user has not. Call it before importing Ray or MLflow, and before making a tensor."""
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    os.environ.update(_TUNE)
    if local_ray:
        # Despite its name, this is what makes Ray bind to loopback on Linux.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


def in_ray_job() -> bool:
    """Return whether the Ray Jobs API started this process."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
