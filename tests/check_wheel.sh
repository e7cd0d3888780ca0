#!/usr/bin/env bash
# Build the wheel, install it alone in a clean environment, and use it from outside the checkout.
set -euo pipefail
python=${1:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1

"$python" -m pip wheel -q --no-deps --wheel-dir "$scratch" "$(dirname "$0")/.."
"$python" -m venv --without-pip "$scratch/env"
"$python" -m pip --python "$scratch/env/bin/python" install -q --no-compile "$scratch"/kermack-*.whl
cd "$scratch"
test -f env/lib/python*/site-packages/kermack/py.typed
env/bin/kermack r0 hepatitis-b | grep "R0  *1.00446178"
env/bin/kermack init influenza-italy
env/bin/kermack simulate influenza-italy.toml --out run.csv --plot run.png | grep "69.0998% infected"
test -s run.csv
test -s run.png
env/bin/kermack init serosurvey
env/bin/kermack fit serosurvey.toml --data synthetic-survey.csv --observe immune --vary q=0.01:0.5 --no-intervals --save fitted.toml
grep "^q = 0.059" fitted.toml
