name: tdd-snr
description: TDD with Q = 2 pilots against SNR, trained at 10 dB, with the two-phase rival.
system: {duplex: tdd, pilots: 2}
grid:
  network: [{name: paper}, {name: two-phase}]
evaluate:
  system.snr_db: [-10, -5, 0, 5, 10, 15, 20]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: perfect, precoder: mo}
  - &sw-omp {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, precoder: ss}
  - {csi: sw-omp, precoder: ts}
  - {csi: sw-omp, precoder: mo}
  - &strong {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 8}
    grid.network:
      - {name: paper, width: 0.25, c1: 32, c2: 32, align: true, label: aligned paper}
      - {name: equivariant}
      - {name: two-phase, width: 0.25, label: two-phase}
    evaluate.system.snr_db: [-10, 0, 10, 20]
    repeats: 3
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *sw-omp, *strong]
