name: equivariant
description: The equivariant network at its defaults, in FDD and TDD.
seed: 1
data: {train: 102400, validation: 2048, fresh: true}
network: {name: equivariant}
training: {recipe: fast, epochs: 5}
grid:
  system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
repeats: 3
profiles:
  bits:
    grid: {system.feedback_bits: [1, 3, 5, 8, 16, 64]}
    training.epochs: 3
    repeats: 1
  long: # a larger network on 2 cores
    grid.system: [{feedback_bits: 32}]
    network: {name: equivariant, width: 2, cell_bits: 7}
    training: {recipe: fast, epochs: 24, batch_size: 512, interference_ramp: 0}
    data.validation: 4096
    repeats: 1
    resources.cpus: 2
