name: baselines
description: How strong are the classical methods, and what explains the published SW-OMP figures?
repeats: 0
grid:
  system.feedback_bits: [8, 16, 20, 30, 32, 50, 70]
baselines:
  - {csi: perfect, precoder: digital}
  - {csi: perfect, precoder: ascent}
  - {csi: perfect, precoder: mo}
  - {csi: perfect, precoder: mo, digital: ls}
  - {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: ss}
  - {csi: perfect, precoder: ts}
  - {csi: delay-angle, precoder: pca}
  - {csi: delay-angle, precoder: pca, pilots: designed}
  - {csi: delay-angle, feedback: relative, precoder: pca}
  - {csi: sw-omp, precoder: pca}
  - {csi: sw-omp, precoder: pca, normalize_atoms: false}
  - {csi: sw-omp, precoder: pca, grid: 16}
  - {csi: sw-omp, precoder: pca, grid: 16, normalize_atoms: false}
  - {csi: sw-omp, precoder: mo, grid: 16, normalize_atoms: false}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca, max_paths: 1}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca, max_paths: 2}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca, max_paths: 2, grid: 16, normalize_atoms: false}
profiles:
  small: # for a first look
    data: {test: 2048, calibration: 2048}
