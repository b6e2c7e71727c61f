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
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    evaluate.system.snr_db: [-10, 0, 10, 20]
    baselines: [*perfect, *lloyd-max, *strong]
