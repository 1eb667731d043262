"""Job files and studies."""
