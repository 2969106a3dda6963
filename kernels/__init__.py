"""Pure JAX: arrays in, arrays out. Internal; no files, no TOML, no printing."""
