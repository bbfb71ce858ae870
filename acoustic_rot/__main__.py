"""`python -m acoustic_rot`."""

from acoustic_rot.cli import main

main()
