name: convergence
description: The validation rate of the FDD network in each epoch, for several B.
training: {patience: null}
grid:
  system.feedback_bits: [8, 16, 32, 64]
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    grid.system.feedback_bits: [8, 32]
