"""With this folder on PYTHONPATH, a Python program and its children run on the emulator."""

from tests.emulator import install_unless_gpu

install_unless_gpu()
