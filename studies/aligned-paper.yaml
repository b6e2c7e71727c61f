name: aligned-paper
description: What do the paper's networks reach in minutes, narrow, with align and the fast recipe?
seed: 1
data: {train: 51200, validation: 2048, test: 8192, fresh: true}
network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true}
training: {recipe: fast, epochs: 6}
grid:
  system: [{feedback_bits: 32}, {duplex: tdd, pilots: 2}]
repeats: 3
