"""The frame of closed populations, and of the robust design's closed periods. `frame.Periods` is its face."""
