"""From Hydra's config to a typed, checked `Study`. No config object goes further than this package."""
