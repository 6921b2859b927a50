"""The checkpoint format, its migrations, and saving and loading."""
