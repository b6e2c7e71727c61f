name: equivariant
description: What does the equivariant network reach at its defaults, in FDD and TDD?
seed: 1
data: {train: 102400, validation: 2048, test: 8192, fresh: true}
network: {name: equivariant}
training: {recipe: fast, epochs: 5}
grid:
  system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
repeats: 3
profiles:
  long: # a larger network, trained for longer
    grid.system: [{feedback_bits: 32}]
    network: {name: equivariant, width: 2, cell_bits: 7}
    training: {recipe: fast, epochs: 14, batch_size: 512, interference_ramp: 0}
    repeats: 1
  rich: # CDL-C, with a report that grows with B
    channel: {model: cdl, profile: C}
    data: {train: 25600, validation: 1024, test: 4096, fresh: true}
    grid.system: [{pilots: 8, feedback_bits: 32}, {pilots: 16, feedback_bits: 64}]
    network: {name: equivariant, subspaces: true}
    training: {recipe: fast, epochs: 2, batch_size: 128}
