"""FedDoA beside its peers, on the same model and input: `python -m benchmarks`."""
