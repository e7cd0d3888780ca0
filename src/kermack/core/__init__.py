"""What every family of models shares: the contract, the answers and results, groups and contacts."""
