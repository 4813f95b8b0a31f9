name: Full

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  full:
    runs-on: ubuntu-latest
    container: golang:bookworm # the newest Go
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the installation check reads the history
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: bash .ci/full
