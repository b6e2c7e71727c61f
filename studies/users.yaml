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
    stages:
      - {name: reused, grid: &users {system.users: [2, 4, 6]}, freeze: [pilots, feedback]}
      - name: reference
        from: scratch
        grid: *users
        set:
          network: {name: structured}
          training: {epochs: 1, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong]
