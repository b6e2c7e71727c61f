name: users
description: FDD against the users K, with the pilots and the PFN trained once at K = 1.
system: {users: 1}
stages:
  - name: reused
    grid: {system.users: [2, 3, 4, 5, 6, 7, 8]}
    freeze: [pilots, feedback]
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: pca, digital: wmmse, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 512, test: 1024, calibration: 4096, fresh: true}
    training: {epochs: 2, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    stages.reused.grid.system.users: [2, 4]
    baselines: [*perfect, {csi: sw-omp, feedback: lloyd-max, precoder: pca, grid: 32}, *strong]
