name: Docker

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4

      - name: Build the image
        run: docker build -f docker/Dockerfile -t apfem .

      - name: Run the tests in it
        run: docker run --rm --init --shm-size 1g apfem pytest -p no:cacheprovider /opt/apfem/tests

      - name: Run the sweep into a mounted folder
        run: |
          mkdir results
          docker run --rm --init --shm-size 1g --user "$(id -u):$(id -g)" \
            -v "$PWD/results:/results" apfem
          test -s results/ap_sweep.csv
          test -s results/ap_sweep.png
