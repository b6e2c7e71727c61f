name: headline
description: The structured network beside the classical chain in the reference setting, at B = 32.
system: {feedback_bits: 32}
data: {train: 51200, validation: 4096, fresh: true}
network: {name: structured, caution: 0.05}
training: {epochs: 6, batch_size: 256, learning_rate: 1e-2, schedule: linear}
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: pca, digital: wmmse}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: mo, digital: wmmse}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
