"""The default solver: a swarm and two other explorers, which take turns with descents."""
