# About 5 minutes on 2 cores. docs/study-file.md describes every key.
name: quickstart
description: What do width and a mix of SNRs add, what do 3-bit phases cost, and does learning pay?
system: {duplex: fdd, array: [8, 8], subcarriers: 16, users: 2, pilots: 4, feedback_bits: 24}
channel: {paths: {min: 1, max: 8}} # a range draws a value for each sample
data: {train: 6400, validation: 256, test: 1024, calibration: 1024, fresh: true}
network: {name: equivariant}
training: {recipe: faster, epochs: 8, batch_size: 128, learning_rate: auto}
grid: # every combination is trained, with the learning rate that suits it
  network.width: [0.0625, 1]
  system.snr_db: [10, {min: -10, max: 20}]
repeats: 3 # training seeds
stages: # each model then trains on, with 3-bit phases and, as a control, with ideal ones
  - {name: tuned, grid: {system.phase_bits: [3, null]}, set: {training.epochs: 1}}
evaluate: # and is tested in every combination
  channel.paths: [1, 6]
  system.snr_db: [-10, 10]
checks: [budget] # mark the findings that longer training may change
baselines:
  - {name: best} # the strongest classical chain of each test condition
