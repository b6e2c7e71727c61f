name: cluster
description: How do the methods fare on 1 to 4 clusters of 10 rays, at B = 40?
extends: base/many-rays
channel: {model: cluster, rays: 10}
grid:
  channel.clusters: [1, 2, 3, 4]
profiles:
  small:
    grid.channel.clusters: [4]
