"""Points handed out one at a time, and answered in any order: for campaigns and asynchronous workers."""
