name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    # As root in Debian, the script installs the servers and the browser that some tests need.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 2g --cap-add SYS_PTRACE
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
