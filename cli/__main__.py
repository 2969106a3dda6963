"""`python -m epibatch.cli`, with which a batch script needs nothing on its PATH."""

from .app import main

main()
