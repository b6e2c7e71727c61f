name: width
description: The rate of the FDD network against its parameters and FLOPs, with the learning rate tuned for each width.
grid:
  network.width: [0.0625, 0.125, 0.25, 0.5, 1]
search:
  trials: 8
  grace_epochs: 10
  space:
    training.learning_rate: {min: 1e-4, max: 1e-2, log: true}
profiles:
  small: # for 2 cores
    description: The rate of two FDD networks against their parameters and FLOPs, with the fast recipe.
    seed: 1
    system.feedback_bits: 32
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    repeats: 3
    grid.network.width: [0.0625, 0.25, 0.5]
    search: null
    stages:
      - {name: default-width, from: scratch, set: {network: {name: equivariant}}}
  structured: # the same question for the structured network, on 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    repeats: 3
    grid.network.width: [0.125, 0.5, 2]
    search: null
