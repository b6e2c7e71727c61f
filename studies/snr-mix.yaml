name: snr-mix
description: Models trained at one SNR and on a mix, each tested at every SNR.
grid:
  system.snr_db: [0, 10, 20, {min: -10, max: 20}]
evaluate:
  system.snr_db: [-10, 0, 10, 20]
baselines:
  - {csi: perfect, precoder: pca}
profiles:
  small: # for 2 cores
    seed: 1
    system.feedback_bits: 32
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
    repeats: 3
    grid.system.snr_db: [10, {min: -10, max: 20}]
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
