# prepare DIRECTORY PIP_ARGUMENTS...: makes a virtual environment, unless it is already up to date.
prepare() {
  local directory=$1 wanted
  shift
  wanted="$* $(cksum <"$root/pyproject.toml")"
  if [[ -f $directory/prepared && $(<"$directory/prepared") == "$wanted" ]]; then return; fi
  echo "Installing into $directory" >&2
  "${PYTHON:-python3}" -m venv "$directory"
  "$directory/bin/python" -m pip install --quiet 'pip>=25.1'  # for dependency groups
  "$directory/bin/python" -m pip install --quiet "$@"
  echo "$wanted" >"$directory/prepared"
}
