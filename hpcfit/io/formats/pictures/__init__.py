"""TIFF stacks, folders of images, and video."""
