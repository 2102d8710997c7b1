"""`python -m cmrjax`."""

from cmrjax.cli import main

main()
