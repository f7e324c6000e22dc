"""Generated pictures of the kinds that photos seldom hold."""
