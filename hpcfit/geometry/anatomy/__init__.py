"""From a heart's surface to particles with fibres."""
