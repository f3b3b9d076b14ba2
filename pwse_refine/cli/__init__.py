"""The pwse-refine command."""
