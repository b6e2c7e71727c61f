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
    # It is privileged because tests/deploy makes hosts from namespaces.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 2g --privileged
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run --all
