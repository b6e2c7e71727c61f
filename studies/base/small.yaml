# The small profile that most shipped studies share: its budget and its two networks.
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: faster, epochs: 8, learning_rate: auto}
    repeats: 3
    margin: 0.2
    variants:
      aligned paper: {network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true}}
      equivariant: {network: {name: equivariant}}
