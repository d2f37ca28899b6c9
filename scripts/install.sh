# Sourced by the other scripts: installs the checkout into a virtual environment, at the pinned
# versions, and activates it. Arguments: the folder, then the extras. PYTHON picks the interpreter.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=$1 extras=$2

# The Pythons for which constraints.txt holds.
supported=(3.11 3.12 3.13)
needed="these scripts need Python ${supported[0]} to ${supported[${#supported[@]} - 1]}"

fail() {
  echo "Error: $*" >&2
  exit 1
}

version_of() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null; }

is_supported() { [[ " ${supported[*]} " == *" $(version_of "$1" || echo none) "* ]]; }

# Debian and Ubuntu keep this part of Python in a package of its own.
has_venv() { "$1" -c 'import ensurepip, venv' 2>/dev/null; }

choose_python() {
  local candidates=(python3 "${supported[@]/#/python}" python) each found lacking=
  for each in "${supported[@]}"; do
    candidates+=("${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/$each".*/bin/python)
  done
  if [ -n "${PYTHON:-}" ]; then candidates=("$PYTHON"); fi
  for each in "${candidates[@]}"; do
    is_supported "$each" || continue
    if has_venv "$each"; then
      echo "$each"
      return
    fi
    lacking=${lacking:-$each}
  done
  if [ -n "$lacking" ]; then
    fail "$lacking cannot make virtual environments. On Debian and Ubuntu:" \
      "apt install python$(version_of "$lacking")-venv"
  fi
  found=$(version_of "${candidates[0]}") && found="is Python $found" || found="does not run"
  fail "$needed, and ${PYTHON:+PYTHON=}${candidates[0]} $found. Set PYTHON to the path of one." \
    "A receiver alone also runs on Python 3.10: see docs/install.md."
}

check_venv() {
  local python=$venv/bin/python again="Delete $PWD/$venv and run this again." found home
  found=$(version_of "$python") || fail "$venv is broken: its Python does not run. $again"
  is_supported "$python" || fail "$needed, and $venv has Python $found. $again"
  if [ -n "${PYTHON:-}" ] && [ "$(version_of "$PYTHON")" != "$found" ]; then
    fail "$venv has Python $found, and PYTHON=$PYTHON is another. Unset PYTHON to keep it. Or: $again"
  fi
  "$python" -m pip --version >/dev/null 2>&1 || fail "$venv is broken: it has no pip. $again"
  # An environment holds its own path, so a copy would install into the original.
  home=$(source "$venv/bin/activate" 2>/dev/null && echo "$VIRTUAL_ENV") ||
    fail "$venv is broken: it cannot be activated. $again"
  [ "$home" -ef "$venv" ] || fail "$venv was made at $home, and cannot be moved or copied. $again"
}

if [ -L "$venv" ] || [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
  check_venv
else
  python=$(choose_python)
  echo "Making $venv with Python $(version_of "$python") ($python)" >&2
  "$python" -m venv "$venv"
fi
source "$venv/bin/activate"

# With TensorRT-RTX, engines are built with no GPU. Its ARM wheels need a recent glibc, so there only
# the scripts for a GPU ask for it.
if [ "$(uname -sm)" = "Linux x86_64" ]; then extras=$extras,rtx; fi

echo "Installing the extras $extras. The first time can download several GB." >&2
# Builds stay isolated: some dependencies are source packages with build needs of their own.
python -m pip install --quiet -c constraints.txt --editable ".[$extras]"
