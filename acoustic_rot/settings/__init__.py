"""A flag overrides the config file, which overrides the preset."""
