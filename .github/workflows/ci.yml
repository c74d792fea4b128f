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
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # Apart, so that each job's stacks fit on a runner's disk.
        stages:
          - lint tests slow docs hosts installs
          - older wheel
          - image image_demo image_tests
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # some stages clone the checkout
          persist-credentials: false
      # The two hosts are network namespaces, which only root may make.
      - run: |
          sudo chown -R root: .
          sudo bash .ci/run ${{ matrix.stages }}
