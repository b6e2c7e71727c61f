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
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 2048, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    stages.reused.grid.system.users: [2, 4, 6]
    baselines: [*perfect, *lloyd-max, *strong]
