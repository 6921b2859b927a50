"""What every optimizer shares: the flat view, the descent loop and the checkpoint layout."""
