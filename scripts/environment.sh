# prepare DIRECTORY PIP_ARGUMENTS...: makes a virtual environment, unless it is already up to date.
prepare() {
  local directory=$1 wanted
  shift
  wanted="$* $(cksum <"$root/pyproject.toml")"
  if [[ -f $directory/prepared && $(<"$directory/prepared") == "$wanted" ]]; then return; fi
  echo "Installing into $directory" >&2
  "${PYTHON:-python3}" -m venv "$directory"
  "$directory/bin/python" -m pip install --quiet --no-compile 'pip>=25.1'  # for dependency groups
  "$directory/bin/python" -m pip install --quiet --no-compile "$@"  # most modules are never used
  echo "$wanted" >"$directory/prepared"
}

# Prints the extra that suits this machine's GPU, or nothing if the emulator is to run.
cuda_extra() {
  local banner capability
  if [[ -n ${FRIMGPU_EMULATE:-} ]] || ! banner=$(nvidia-smi 2>/dev/null); then return; fi
  capability=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader | sort -n | sed -n 1p) || true
  # CUDA 13 has dropped the GPUs before Turing.
  if [[ $banner =~ CUDA\ Version:\ 12 || $capability =~ ^([3-6]\.|7\.[0-2]) ]]; then
    echo cuda12
  else
    echo cuda13
  fi
}
