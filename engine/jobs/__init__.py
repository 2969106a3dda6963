"""The one runner behind sweeps, fits, backtests and plans: shards, resuming and progress."""
