# The small profile that most shipped studies share: its budget and its three networks.
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    repeats: 3
    variants:
      aligned paper: {network: {name: paper, width: 0.25, c1: 32, c2: 32, align: true}}
      equivariant: {network: {name: equivariant}}
      structured:
        network: {name: structured}
        training: {recipe: paper, epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
