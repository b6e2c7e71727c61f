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
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    repeats: 3
