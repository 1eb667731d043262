"""Where the waves travel: grids and particles, as diffusion operators."""
