name: one-ring
description: How do the methods fare on a ring of 1 to 100 rays, at B = 40?
extends: base/many-rays
channel: {model: one-ring}
grid:
  channel.rays: [1, 10, 20, 40, 60, 80, 100]
profiles:
  small:
    grid.channel.rays: [100]
