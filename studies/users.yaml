name: users
description: Can the pilots and the feedback network of one user serve up to 8?
extends: base/fdd
system: {users: 1}
stages:
  - name: reused
    grid: {system.users: [2, 3, 4, 5, 6, 7, 8]}
    freeze: [pilots, feedback]
profiles:
  small:
    stages.reused.grid: {system.users: [6]}
