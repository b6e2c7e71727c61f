# For channels of many rays: B = 40, the chain that describes only one path, and settings of `structured` for them.
extends: base/small
system: {feedback_bits: 40}
baselines:
  - &perfect {csi: perfect, precoder: pca}
  - {csi: perfect, precoder: mo}
  - {csi: sw-omp, feedback: lloyd-max, precoder: mo}
  - &lloyd-max {csi: sw-omp, feedback: lloyd-max, precoder: pca}
  - &one-lloyd-max {csi: sw-omp, feedback: lloyd-max, max_paths: 1, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - &one-path {csi: sw-omp, feedback: relative, max_paths: 1, precoder: ascent, label: one-path classical}
profiles:
  small:
    variants.structured.network: {name: structured, taps: 6, paths: 3, background: 2, caution: 0.2}
    baselines: [*perfect, *lloyd-max, *one-lloyd-max, *strong, *one-path]
