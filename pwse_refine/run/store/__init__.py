"""The Zarr run store."""
