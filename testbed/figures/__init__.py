"""Each figure, described once for the report, the viewer and notebooks."""
