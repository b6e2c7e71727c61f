name: narrow-paper
description: How does the paper's own network, at a quarter of its width, generalize and take coarse phases?
data: {train: 25600, validation: 1024, test: 4096, fresh: true}
network: {name: paper, width: 0.25}
training: {epochs: 56, batch_size: 256, learning_rate: 3e-3, schedule: linear}
grid:
  channel.paths: [2, {min: 1, max: 8}]
stages:
  - name: fine-tuned
    grid: {system.phase_bits: [1, 2, 3, null]} # null is a control for the extra training
    set: {training.learning_rate: 1e-3, training.epochs: 1}
  - name: rounded
    grid: {system.phase_bits: [1, 2, 3]}
    set: {training.epochs: 0}
evaluate:
  channel.paths: [1, 2, 4, 8]
  system.snr_db: [-10, 0, 10, 20]
