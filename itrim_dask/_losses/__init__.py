"""One file a loss. Each holds all that the engine asks of it, which `base` sets out."""
