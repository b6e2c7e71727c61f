# Small, but with each kind of job: a grid of searches, a stage, tests and a baseline. An epoch has 2 steps.
name: tiny
system: {array: [2, 2], subcarriers: 4, pilots: 2, feedback_bits: 6}
data: {train: 64, validation: 32, test: 32, calibration: 32}
network: {name: "gated.py:Gated", width: 0.02}
training: {epochs: 6, batch_size: 32, precision: fp32}
resources: {cpus: 1, gpus: 0}
grid:
  channel.paths: [1, 2]
search:
  trials: 2
  deterministic: true
  pruner: none
  space:
    training.learning_rate: {min: 1e-3, max: 3e-2, log: true}
stages:
  - {name: quantized, set: {system.phase_bits: 3, training.epochs: 1}}
baselines:
  - {csi: perfect, precoder: pca}
