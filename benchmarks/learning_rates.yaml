# How close `auto` comes to the best of seven rates. About 15 minutes on 2 cores; docs/training.md has the figures.
name: learning_rates
system: {duplex: fdd, array: [8, 8], subcarriers: 16, users: 2, pilots: 4, feedback_bits: 24}
channel: {paths: 1}
data: {train: 6400, validation: 256, test: 2048, fresh: true}
training: {recipe: faster, epochs: 8, batch_size: 128}
variants:
  narrow: {network: {name: equivariant, width: 0.0625}}
  wide: {network: {name: equivariant, width: 1}}
  aligned paper: {network: {name: paper, align: true, width: 0.125, c1: 32, c2: 32}}
grid:
  training.learning_rate: [auto, 7.5e-4, 1.5e-3, 3e-3, 6e-3, 1.2e-2, 2.4e-2, 4.8e-2]
repeats: 3
