"""Tables, TOML files and saved results."""
