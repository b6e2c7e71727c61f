# A few minutes on 2 cores. Every key is described in docs/study-file.md.
name: quickstart
description: Does training on a mix of path counts help, and what do 3-bit phase shifters cost?
seed: 0

system:
  duplex: fdd
  array: [8, 8]
  subcarriers: 32
  users: 2
  pilots: 8
  feedback_bits: 32
  snr_db: {values: [0, 10, 20], weights: [1, 2, 1]} # a mapping is a per-sample mix
channel: {model: sparse}
data: {train: 10240, validation: 1024, test: 2048}
network: {name: structured, taps: 4, paths: 3, caution: 0.1} # 'paper' is the published network, which takes days on a CPU
training: {epochs: 3, batch_size: 256, schedule: linear}

grid: # every cell is trained and reported
  channel.paths: [2, {min: 1, max: 8}]

search: # tuned by Optuna within each cell, on validation data
  trials: 4
  grace_epochs: 1
  space:
    network.width: {values: [0.5, 1, 2]}
    training.learning_rate: {min: 1e-3, max: 3e-2, log: true}

stages: # each starts from the cell's best model
  - name: quantized
    set: {system.phase_bits: 3, training.learning_rate: 2e-3, training.epochs: 1}

evaluate: # test conditions, crossed
  channel.paths: [2, 6]
  system.snr_db: [10]

baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
