"""Before a solve ends, long moves that tell a minimum from a plateau or a valley to infinity."""
