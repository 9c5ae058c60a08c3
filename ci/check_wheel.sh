#!/usr/bin/env bash
# Builds a wheel, puts it in place of the active environment's xda, and runs the demo outside the clone.
set -euo pipefail
scratch=$1
pip wheel --quiet --no-deps --wheel-dir "$scratch/dist" .
pip install --quiet --no-deps --force-reinstall "$scratch"/dist/xda-*.whl
cd "$scratch"
python -c "import importlib.resources as r; assert 'site-packages' in str(r.files('xda')) and r.files('xda').joinpath('py.typed').is_file()"
xda demo
test -s xda-demo.png
