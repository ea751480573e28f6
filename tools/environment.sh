# Sourced by the scripts beside it. `prepare EXTRAS` makes .venv, and installs into it whenever
# pyproject.toml has changed. PYTHON names the interpreter, which must be 3.11 or later.

root=$(cd "$(dirname "$0")/.." && pwd)

prepare() {
    stamp="$root/.venv/installed$1.toml"
    cmp -s "$root/pyproject.toml" "$stamp" && return
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "rtbf needs Python 3.11 or later; set PYTHON to such an interpreter" >&2
        exit 2
    fi
    echo "Installing rtbf$1 into .venv" >&2
    [ -x "$root/.venv/bin/pip" ] || "$python" -m venv "$root/.venv"
    "$root/.venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root$1"
    cp "$root/pyproject.toml" "$stamp"
}
