# About 5 minutes on 2 cores. Every key is described in docs/study-file.md.
name: quickstart
description: What do width, a mix of path counts and a mix of SNRs add to a network, and what do 3-bit phases cost?
seed: 0

system:
  duplex: fdd
  array: [8, 8]
  subcarriers: 32
  users: 2
  pilots: 8
  feedback_bits: 32
channel: {model: sparse}
data: {train: 15360, validation: 1024, test: 2048, calibration: 2048, fresh: true}
network: {name: equivariant, taps: 3} # learned from random weights; 'paper' is the published network
training: {recipe: fast, epochs: 4}

grid: # every cell is trained and reported
  network.width: [0.0625, 1]
  channel.paths: [2, {min: 1, max: 8}] # a mapping is a per-sample mix
  system.snr_db: [10, {min: -10, max: 20}]

search: # tuned by Optuna within each cell, on validation data
  trials: 2
  space:
    training.learning_rate: {min: 2e-3, max: 8e-3, log: true}

stages: # each starts from the cell's best model
  - name: quantized
    set: {system.phase_bits: 3, training.learning_rate: 3e-4, training.epochs: 1}

evaluate: # test conditions, crossed
  channel.paths: [2, 8]
  system.snr_db: [-10, 10]

baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
