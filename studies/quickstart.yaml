# About 5 minutes on 2 cores. docs/study-file.md describes every key.
name: quickstart
description: What do width, a mix of path counts and a mix of SNRs add, and what do 3-bit phases cost?
system: {duplex: fdd, array: [8, 8], users: 2, pilots: 8, feedback_bits: 32}
data: {train: 12800, validation: 512, test: 1024, calibration: 2048, fresh: true}
network: {name: equivariant}
training: {recipe: fast, epochs: 4}
grid: # every combination is trained; a mapping draws a value for each sample
  network.width: [0.0625, 1]
  channel.paths: [1, {min: 1, max: 8}]
  system.snr_db: [10, {min: -10, max: 20}]
stages: # each model is then fine-tuned
  - {name: quantized, set: {system.phase_bits: 3, training.learning_rate: 3e-4, training.epochs: 1}}
evaluate: # and tested in every combination
  channel.paths: [1, 6]
  system.snr_db: [-10, 10]
baselines:
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
