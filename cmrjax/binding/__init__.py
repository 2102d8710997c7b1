"""A model bound to data: its design, its likelihood by the fastest route, and the quantities it reports."""
