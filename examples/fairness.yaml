name: fairness
description: What does training for proportional fairness do for the worst-served of four unequal users?
seed: 1
metric: min_rate
system: {array: [4, 4], subcarriers: 8, users: 4, pilots: 4, feedback_bits: 24}
channel: {model: sparse, gain_spread_db: 20}
data: {train: 25600, validation: 1024, test: 4096, fresh: true}
network: {name: equivariant, width: 0.5}
training: {recipe: fast, epochs: 3, batch_size: 128}
grid:
  training.utility: [sum, log]
repeats: 3
