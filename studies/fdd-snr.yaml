name: fdd-snr
description: FDD against SNR, trained at 10 dB.
evaluate:
  system.snr_db: [-10, -5, 0, 5, 10, 15, 20]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: sw-omp, precoder: ss}
  - {csi: sw-omp, precoder: ts}
  - {csi: sw-omp, precoder: mo}
  - {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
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
    evaluate.system.snr_db: [-10, 0, 10, 20]
    stages:
      - name: reference
        from: scratch
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
