# Sourced by `run` and `repeats`. Installs what the tests need, and starts PostgreSQL and Redis.
set -euo pipefail
cd "$(dirname "$0")/.."

postgres_url=${CI_DATABASE_URL:-postgres://postgres@127.0.0.1:5432/postgres}
redis_url=${CI_REDIS_URL:-redis://127.0.0.1:6379/0}
export CI=true # A test that lacks a program fails, where elsewhere it is skipped.
unset DATABASE_URL REDIS_URL FAST_PATHS
# Third-party schemas and samples, which are kept out of the repository.
export FIELDSPACE_TEST_DATA=${FIELDSPACE_TEST_DATA:-$PWD/../shared/data}
# The spare worker takes the core of a test that waits. Many more would starve tests that make many queries.
export WORKERS=${WORKERS:-$(($(nproc) + 1))}
tools=$PWD/.venv-tools

on_postgresql() { DATABASE_URL=$postgres_url REDIS_URL=$redis_url "$@"; }
django_5() { make --no-print-directory VENV=.venv DJANGO=5.2 "$@"; }
django_6() { make --no-print-directory VENV=.venv-6 DJANGO=6.0 "$@"; }

install_programs() { # Each argument is a command, a colon, and the Debian package that has it.
  local absent=()
  for pair in "$@"; do
    PATH=$PATH:/usr/sbin command -v "${pair%:*}" >/dev/null || absent+=("${pair#*:}")
  done
  if ((${#absent[@]})); then
    apt-get update -qq
    apt-get install -y -qq "${absent[@]}" >/dev/null
  fi
}

find_python() { # The least minor version, then the candidates.
  local minor=$1
  for python in "${@:2}"; do
    "$python" -c "import ensurepip, sys; sys.exit(sys.version_info < (3, $minor))" 2>/dev/null && echo "$python" && return
  done
  echo "Python 3.$minor or later is needed, with its venv module, and there is none." >&2
  return 1
}

# Debian's and conda-forge's Pythons come first: they are optimised builds, and pyenv's is not.
install_environments() {
  local python
  python=$(find_python 11 /usr/bin/python3 python3)
  if [ ! -x "$tools/bin/uv" ]; then
    "$python" -m venv "$tools"
    "$tools/bin/python" -m pip install --quiet uv
  fi
  django_5 .venv/companions .venv/docs PYTHON="$python" UV="$tools/bin/uv"

  if [ ! -e .venv-6 ] && [ ! -e "$tools/conda" ] && command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$tools/conda" --override-channels --channel conda-forge python=3.12 ||
      rm -rf "$tools/conda"
  fi
  python=$(find_python 12 "$tools/conda/bin/python" python3 python3.{12..15} \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python)
  django_6 .venv-6/companions PYTHON="$python" UV="$tools/bin/uv"
}

wait_for() {
  for _ in $(seq 60); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done
  echo "Not available: $*" >&2
  return 1
}

install_environments &
installing=$!

install_programs pg_ctlcluster:postgresql redis-server:redis-server chromium:chromium chromedriver:chromium-driver \
  curl:curl npm:npm nginx:nginx-light pgbouncer:pgbouncer faketime:faketime
pg_isready -q -d "$postgres_url" || pg_ctlcluster --skip-systemctl-redirect "$(ls /etc/postgresql | tail -1)" main start
redis-cli -u "$redis_url" ping >/dev/null 2>&1 ||
  redis-server --daemonize yes --bind 127.0.0.1 --save "" --appendonly no --dir "$(mktemp -d)"
wait_for pg_isready -d "$postgres_url"
wait_for redis-cli -u "$redis_url" ping

wait "$installing"
echo "== Installed after $SECONDS s"

status=0
step() { # A title, then a command. If that fails, the later steps still run.
  local started=$SECONDS result=passed
  echo "== $1"
  "${@:2}" || { result=FAILED status=1; }
  echo "== $1: $result in $((SECONDS - started)) s"
}
