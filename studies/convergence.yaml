name: convergence
description: The validation rate of the FDD network in each epoch, for several B.
training: {patience: null}
grid:
  system.feedback_bits: [8, 16, 32, 64]
profiles:
  small: # for 2 cores
    network: {name: paper, width: 0.125}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 30, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    grid.system.feedback_bits: [8, 32]
