"""Where the nodes are: lists of places, generated layouts, map projections and tracks."""
