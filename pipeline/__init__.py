"""Studies of `hbf` methods: study files, shards, Ray Tune and Optuna, MLflow, reports and the command line."""
