"""One module for each study. Each holds a `STUDY`."""
